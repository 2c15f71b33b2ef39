"""Eight ways in which a patient could fall between a clinic and a radiologist, and how each ends.

A clinic, a hub and a reading site are real nodes, the people use Chromium, and the links go down.
"""

import contextlib
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from edgenode.clinical import cases, order_matching
from edgenode.model.errors import NotFound
from tests.support import inside, nodes, samples, wait
from tests.web.console.harness import Console, chromium

REFERRER = "Okafor^Ben"
COUNT_TONES = """
window.tones = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function (when) { this.onended = () => tones++; start.call(this, when); };
"""


@pytest.fixture(scope="module")
def net(tmp_path_factory):
    """The stories share it for speed. Each has a patient of its own, and looks only at that one."""
    with nodes.Network(tmp_path_factory.mktemp("stories")) as network, contextlib.ExitStack() as stack:
        roles = {"clinic": "clinic", "hub": "regional", "reader": "reader"}
        net = SimpleNamespace(**{name: network.node(name, role) for name, role in roles.items()})
        net.clinic_link, net.reader_link = network.link(net.hub), network.link(net.hub)
        inside.connect(net.clinic, net.hub, via=net.clinic_link)
        inside.connect(net.reader, net.hub, via=net.reader_link, physicians=[REFERRER])
        net.consoles = {
            node.name: Console(stack.enter_context(inside.opened(node)), node.url) for node in network.nodes
        }
        net.consoles["reader"].session("radiologist", "Ana Núñez")
        net.browser = stack.enter_context(chromium())
        yield net


@pytest.fixture
def people(net):
    nurse = net.consoles["clinic"].page(net.browser, "clerk")
    ana = net.consoles["reader"].page(net.browser, "radiologist")
    yield nurse, ana
    net.clinic_link.up()
    net.reader_link.up()
    assert not nurse.troubles + ana.troubles
    for context in net.browser.contexts:
        context.close()


class Patient:
    def __init__(self, net, name, **attributes):
        self.net, self.name = net, name
        self.attributes = {"PatientName": name, "PatientID": name, "StudyInstanceUID": samples.uid()}
        self.attributes |= {"ReferringPhysicianName": REFERRER, **attributes}
        self.key = f"clinic:{self.attributes['StudyInstanceUID']}"
        self.path = "/studies/" + quote(self.key, safe=":")

    def scan(self):
        self.net.clinic.store(images := samples.study(2, **self.attributes))
        return images

    def scan_and_deliver(self):
        inside.wait_for(self.net.reader, self.scan())
        return self

    def case(self, node):
        with contextlib.suppress(NotFound):
            return cases.get(self.net.consoles[node].archive, self.key).case

    def wait_for(self, state, at=("clinic", "hub", "reader")):
        def agree():
            states = {node: getattr(self.case(node), "state", None) for node in at}
            assert states == dict.fromkeys(at, state)
            return True

        wait.until(agree, interval=0.1)

    def entry(self, page, section):
        return page.locator(f"#{section} li", has_text=self.name)

    def row(self, page):
        return page.locator("tbody tr", has_text=self.name)


def sign(page, patient, impression, *, critical=False, amendment=""):
    page.goto(f"{patient.path}/report")
    page.get_by_label("Impressions").fill(impression)
    page.get_by_label("Critical result").set_checked(critical)
    if amendment:
        page.get_by_label("What changed, and why").fill(amendment)
    page.get_by_role("button", name="Sign as").click()
    expect(page.get_by_text("The report is signed")).to_be_visible()


def add_note(page, patient, text):
    page.goto(patient.path)
    page.locator("#note").evaluate("form => { form.closest('details').open = true }")
    page.get_by_label("Add a note").fill(text)
    page.locator("#note").get_by_role("button", name="Attach").click()
    expect(page.locator("#visit")).to_contain_text(text)


def test_images_a_note_and_urgency_that_cross_a_report_bring_the_case_back(net, people):
    (nurse, ana), child = people, Patient(net, "Worse").scan_and_deliver()
    net.clinic_link.down()
    later = child.scan()
    add_note(nurse, child, "child now worse")
    nurse.get_by_role("button", name="Mark urgent").click()
    expect(nurse.get_by_text("Marked urgent")).to_be_visible()
    sign(ana, child, "Normal.")  # After them by the clock, but without having seen them.
    child.wait_for("reported", at=("hub", "reader"))

    net.clinic_link.up()
    child.wait_for("reopened")
    inside.wait_for(net.reader, later)
    ana.goto("/reading")
    for words in ("Urgent", "Reopened", "images that no report covers", "has added a note"):
        expect(child.row(ana)).to_contain_text(words)
    nurse.goto(child.path)
    expect(nurse.get_by_text("It is back with the radiologist.")).to_be_visible()
    child.row(ana).get_by_role("link", name="Open").click()
    expect(ana.get_by_text("child now worse")).to_be_visible()
    sign(ana, child, "Pneumonia.", amendment="New images")
    child.wait_for("reported")


def test_a_critical_result_and_an_amendment_stay_on_the_home_page_until_acknowledged(net, people):
    (nurse, ana), bleed = people, Patient(net, "Bleed").scan_and_deliver()
    net.clinic_link.down()
    sign(ana, bleed, "Acute subdural haemorrhage.", critical=True)
    bleed.wait_for("critical", at=("hub", "reader"))
    admin = net.consoles["hub"].page(net.browser, "admin")
    admin.goto("/")
    expect(bleed.entry(admin, "critical")).to_contain_text("Nobody at clinic has acknowledged it")

    nurse.goto("/")
    net.clinic_link.up()
    expect(bleed.entry(nurse, "critical")).to_contain_text("Acute subdural haemorrhage.")
    expect(nurse.locator("#inbox section").first).to_have_id("critical")
    nurse.goto("/studies")
    expect(bleed.row(nurse)).to_contain_text("Critical result")
    nurse.goto("/")
    bleed.entry(nurse, "critical").get_by_role("link", name="Read the report").click()
    nurse.get_by_label("Your name").fill("Marta Quispe")
    nurse.get_by_role("button", name="Acknowledge").click()
    expect(nurse.get_by_text("The report is acknowledged.")).to_be_visible()
    expect(bleed.entry(nurse, "inbox")).to_have_count(0)
    bleed.wait_for("reported")
    assert bleed.case("reader").acknowledgement.author == "Marta Quispe"

    sign(ana, bleed, "It is on the left.", amendment="Wrong side")
    expect(bleed.entry(nurse, "amended")).to_contain_text("It is on the left.")


@pytest.mark.parametrize(("name", "referrer"), [("Blank", ""), ("Misspelt", "Okafur^Ben")])
def test_a_study_that_no_radiologist_has_says_so_until_its_referrer_is_corrected(net, people, name, referrer):
    (nurse, ana), patient = people, Patient(net, name, ReferringPhysicianName=referrer)
    net.clinic_link.down()
    patient.scan()
    nurse.goto("/")
    expect(patient.entry(nurse, "sending")).to_be_visible()
    net.clinic_link.up()
    patient.wait_for("unassigned", at=("clinic", "hub"))
    admin = net.consoles["hub"].page(net.browser, "admin")
    for page in (admin, nurse):
        page.goto("/")
        expect(patient.entry(page, "unassigned")).to_be_visible()

    patient.entry(nurse, "unassigned").get_by_role("link", name="Correct").click()
    form = nurse.locator("form", has=nurse.locator("[name='ReferringPhysicianName.family']"))
    form.locator("[name='ReferringPhysicianName.family']").fill("Okafor")
    form.locator("[name='ReferringPhysicianName.given']").fill("Ben")
    form.locator("[name=reason]").fill("Spelling")
    form.get_by_role("button").click()
    patient.wait_for("waiting")
    ana.goto("/reading")
    expect(patient.row(ana)).to_be_visible()


def test_a_question_reaches_the_home_page_and_its_answer_the_worklist(net, people):
    (nurse, ana), patient = people, Patient(net, "Asked").scan_and_deliver()
    ana.goto(f"{patient.path}/report")
    ana.get_by_text("Ask the clinic").click()
    ana.get_by_label("Your question").fill("Any trauma?")
    ana.get_by_role("button", name="Send").click()
    patient.wait_for("question")
    expect(ana.get_by_text("The clinic is asked.")).to_be_visible()
    expect(patient.row(ana)).to_have_count(0)

    nurse.goto("/")
    expect(patient.entry(nurse, "question")).to_contain_text("Any trauma?")
    net.clinic_link.down()
    add_note(nurse, patient, "She fell on Monday.")
    nurse.goto("/")
    expect(patient.entry(nurse, "question")).to_have_count(0)
    net.clinic_link.up()
    expect(patient.row(ana)).to_contain_text("Answered")
    patient.row(ana).get_by_role("link", name="Open").click()
    expect(ana.get_by_text("She fell on Monday.")).to_be_visible()


def test_a_report_is_never_signed_or_trusted_under_a_name_that_its_author_did_not_see(net, people):
    (nurse, ana), patient = people, Patient(net, "Mistaken").scan_and_deliver()
    clerk = net.consoles["clinic"].client("clerk")
    ana.goto(f"{patient.path}/report")
    ana.get_by_label("Impressions").fill("Fracture.")
    clerk.submit(f"{patient.path}/corrections", PatientName="Other", PatientID="O-1", reason="Wrong patient")
    expect(ana.locator("#changed")).to_be_visible()
    ana.get_by_role("button", name="Sign as").click()
    expect(ana.get_by_text("corrected to other patient details")).to_be_visible()
    assert not patient.case("reader").reports

    # The reader cannot know of a correction that waits behind a link.
    net.clinic_link.down()
    clerk.submit(f"{patient.path}/corrections", PatientName="Third", PatientID="T-1", reason="Wrong again")
    sign(ana, patient, "Fracture.")
    net.clinic_link.up()
    patient.wait_for("reopened")
    nurse.goto(patient.path)
    nurse.get_by_role("link", name="Read the report").click()
    expect(nurse.get_by_role("article")).to_contain_text("This was signed for Other, O-1")


def test_two_radiologists_learn_of_each_other_and_neither_replaces_a_report_unseen(net, people):
    (_, ana), patient = people, Patient(net, "Shared").scan_and_deliver()
    net.hub.cli("user", "add", "radiologist", "--role", "radiologist", "--physician", REFERRER)
    net.hub.cli("user", "change", "radiologist", "--full-name", "Li Wei")
    li = net.consoles["hub"].page(net.browser, "radiologist")
    net.reader_link.down()
    for page in (ana, li):
        page.goto(f"{patient.path}/report")
        page.get_by_label("Impressions").fill("A thought")
        expect(page.get_by_role("button", name="Release")).to_be_visible()
    net.reader_link.up()
    expect(ana.get_by_text("Li Wei has claimed this case too")).to_be_visible()
    expect(li.get_by_text("Ana Núñez has claimed this case too")).to_be_visible()
    patient.wait_for("reading")

    sign(ana, patient, "Effusion.")
    expect(li.locator("#changed")).to_be_visible()
    li.get_by_role("button", name="Sign as").click()
    expect(li.get_by_text("A report was signed since this page opened.")).to_be_visible()
    li.reload()
    expect(li.locator(".standing")).to_contain_text("Effusion.")
    patient.wait_for("reported")
    assert len(patient.case("hub").reports) == 1


def test_the_worklist_refreshes_around_the_focus_and_says_when_it_cannot(net, people):
    (_, ana), first, second = people, Patient(net, "Focused").scan_and_deliver(), Patient(net, "Hurried")
    ana.add_init_script(COUNT_TONES)
    ana.goto("/reading")
    ana.get_by_role("heading", name="Reading", exact=True).click()  # Browsers are silent until touched.
    first.row(ana).get_by_role("link", name="Open").focus()
    assert ana.evaluate("tones") == 0
    second.scan_and_deliver()
    net.consoles["clinic"].client("clerk").submit(f"{second.path}/urgent", urgent=1)
    expect(second.row(ana)).to_contain_text("Urgent")
    expect(first.row(ana).get_by_role("link", name="Open")).to_be_focused()
    assert ana.title().startswith("(")
    wait.until(lambda: ana.evaluate("tones"), "a sound has played to its end")
    ana.context.set_offline(True)
    expect(ana.get_by_text("this page may be out of date")).to_be_visible()


def test_images_under_the_machines_own_uid_keep_their_orders_urgency_and_whole_reason(net, people):
    (nurse, ana), reason = people, "Fell from a roof, and has been drowsy and vomiting since. " * 3 + "END"
    for name in ("Ordered", "Mistyped"):
        net.clinic.cli(
            *("order", "add", "--patient-name", name, "--patient-id", name, "--modality", "CT", "--urgent"),
            *("--procedure", "Head", "--accession", f"A-{name}", "--physician", REFERRER, "--reason", reason),
        )
    net.clinic_link.down()
    exact = Patient(net, "Ordered", AccessionNumber="A-Ordered", ReferringPhysicianName="")
    loose = Patient(net, "Mistyped", ReferringPhysicianName="")
    images = exact.scan() + loose.scan()
    nurse.goto("/")
    loose.entry(nurse, "unmatched").get_by_role("link", name="Open").click()
    (order,) = (
        o for o in order_matching.without_images(net.consoles["clinic"].archive, "clinic") if "Mist" in str(o)
    )
    nurse.get_by_label("The order for these images").select_option(order.study)
    nurse.get_by_role("button", name="Save").click()
    expect(nurse.get_by_text("It is saved.")).to_be_visible()

    net.clinic_link.up()
    inside.wait_for(net.reader, images)
    for patient in (exact, loose):
        ana.goto("/reading")
        expect(patient.row(ana)).to_contain_text("Urgent")
        patient.row(ana).get_by_role("link", name="Open").click()
        expect(ana.get_by_label("History")).to_have_value(reason)
