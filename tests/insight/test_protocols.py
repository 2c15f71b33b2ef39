import pytest

from edgenode.clinical import retractions
from edgenode.index.search.private_dictionary import DICTIONARY_FILE
from edgenode.model.errors import BadCall
from tests.insight.made import CLERK
from tests.support.headers import add, header, item


def mr(study, series=1, instance=1, **keywords):
    usual = {"Modality": "MR", "ProtocolName": "Brain", "SeriesDescription": "T2", "StationName": "A"}
    return header(f"{study}.{series}.{instance}", **usual | keywords)


def test_series_are_compared_with_their_like_and_the_outliers_listed(local, report):
    add(
        local.archive,
        *(mr(n, EchoTime=te) for n, te in enumerate([90, 90, 90, 90, 90, 91, 90, 140])),
        site="hub",
    )
    add(
        local.archive,
        *(mr(7, 1, n, EchoTime=140) for n in range(2, 20)),
        mr(1, 2, SeriesDescription="T1", EchoTime=9),
        site="hub",
    )
    add(
        local.archive,
        *(mr(n, EchoTime=te, StationName="B") for n, te in [(11, 100), (12, 100), (13, 100), (14, 300)]),
    )
    assert report("protocols", columns="parameter series device site count min median max outliers") == [
        ("EchoTime", "T1", "A", "hub", 1, 9, 9, 9, 0),
        ("EchoTime", "T2", "A", "hub", 8, 90, 90, 140, 1),
        ("EchoTime", "T2", "B", "north", 4, 100, 100, 300, 0),
    ]
    assert report("outliers", columns="study_uid value usual") == [("7", 140, 90)]
    assert sorted(report("outliers", "--by", "protocol,series", columns="study_uid device")) == [
        ("14", "B"),
        ("7", "A"),
    ]
    retractions.retract(local, "hub:7", CLERK, "A test")
    assert report("outliers") == []


def test_any_attribute_is_a_parameter_be_it_text_nested_or_private(local, report):
    (local.folder / DICTIONARY_FILE).write_text('(0019,"MAKER",23) DS TableFeed')
    for n in range(5):
        private = {"00190011": {"vr": "LO", "Value": ["MAKER"]}, "00191123": {"vr": "DS", "Value": [n]}}
        echo = [item(MREchoSequence=[item(EffectiveEchoTime=80)])]
        add(
            local.archive,
            mr(n, ReceiveCoilName="Head" if n else "Body", SharedFunctionalGroupsSequence=echo) | private,
        )
    asked = ("--parameter", "ReceiveCoilName,tablefeed", "--parameter", "(0018,0081)")
    assert report("protocols", *asked, columns="parameter count distinct usual outliers") == [
        ("ReceiveCoilName", 5, 2, "Head", 1),
        ("TableFeed", 5, 5, 2, 0),
        ("EchoTime", 5, 1, 80, 0),
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--parameter", "EchoTim"), "Did you mean EchoTime"),
        (("--parameter", "ContentSequence"), "is a sequence"),
        (("--by", "colour"), "not one of protocol"),
        (("--from", "2024-02-01", "--to", "2024-01-01"), "ends before it begins"),
    ],
)
def test_what_cannot_be_meant_is_refused(report, arguments, message):
    with pytest.raises(BadCall, match=message):
        report("protocols", *arguments)
