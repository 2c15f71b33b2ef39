import pytest

from tests.dicom.handmade import START, element, header_of

LATIN = ["Núñez^José", "Müller^Jürgen", "GONÇALVES^JOÃO", "Þórðarson^Guðþór", "Lefèvre^Hélène", "ÁLVAREZ^Ñ"]
RUSSIAN = ["Иванов^Иван", "ИВАНОВ^ИВАН", "Петрова^Мария", "Щукин^Юрий", "КУЗНЕЦОВА^ОЛЬГА", "Ким^Олег"]


def read(name, declared, **options):
    charset = element(0x00080005, "CS", declared.encode()) if declared is not None else b""
    header = header_of(charset + START + element(0x00100010, "PN", name), **options)
    return "=".join(header.json["00100010"]["Value"][0].values()), header.problems


@pytest.mark.parametrize(
    "declared", [None, "", "ISO_IR 6", "ISO_IR 100", "ISO_IR 144", "ISO_IR 192", "NONSENSE"]
)
@pytest.mark.parametrize(
    ("codec", "names"),
    [
        ("latin-1", LATIN),
        ("utf-8", [*LATIN, *RUSSIAN, "山田^太郎"]),
        ("cp1251", RUSSIAN),
        ("iso8859-5", RUSSIAN),
    ],
)
def test_a_name_reads_as_typed_whatever_set_is_declared(codec, names, declared):
    assert [read(name.encode(codec), declared)[0] for name in names] == names


@pytest.mark.parametrize(
    ("declared", "codec", "name"),
    [
        ("ISO IR 101", "iso8859-2", "Dvořák^Łukasz"),
        ("iso-ir-126", "iso8859-7", "Διονυσιος"),
        ("ISO_2022_IR_148", "iso8859-9", "Çavuşoğlu^Işık"),
        ("ISO-8859-2", "iso8859-2", "Żółć^Šťastný"),
        ("WINDOWS-1256", "cp1256", "قباني^نزار"),
        ("KOI8-R", "koi8-r", "Иванов"),
        ("UTF8", "utf-8", "Nguyễn^Thị"),
        ("gb18030", "gb18030", "王^乗"),
        ("\\ISO 2022 IR 149", "euc-kr", "홍^길동"),
    ],
)
def test_a_misspelt_set_is_understood(declared, codec, name):
    assert read(name.encode(codec), declared) == (name, ())


@pytest.mark.parametrize("declared", [None, "NONSENSE", "ISO_IR 100"])
@pytest.mark.parametrize(
    ("default", "codec", "name"), [("ISO_IR 126", "iso8859-7", "Διονυσιος"), ("GBK", "gbk", "王^小东")]
)
def test_a_device_can_be_given_a_default_set(declared, default, codec, name):
    assert read(name.encode(codec), declared, default_charset=default)[0] == name


def test_a_sound_declaration_outranks_the_default():
    assert read("Núñez".encode("latin-1"), "ISO_IR 100", default_charset="ISO_IR 144") == ("Núñez", ())


def test_iso_2022_is_read_even_when_not_declared():
    assert read("Yamada=山田^太郎".encode("iso2022_jp"), None)[0] == "Yamada=山田^太郎"


def test_a_guess_is_recorded_without_the_name():
    _, problems = read("Иванов".encode("cp1251"), "ISO_IR 100")
    assert problems == ("(0010,0010) does not fit the declared character set, and was read as cp1251.",)
