"""Messages through Apprise, and `qarma notify`."""

import asyncio
import html
import re

import pytest

from qarma.core.alerts.messages import Cause, Forecast, encode_alert, make_firing, update_forecast
from qarma.core.rules.rendered import RenderedCondition, RenderedRule
from qarma.stream.destinations.markup import write_for_chat
from qarma.stream.destinations.parcels import Fault, Parcel, Undelivered
from qarma.stream.destinations.people import People
from qarma.stream.destinations.wording import Writer
from tests.support.commands import qarma
from tests.support.destinations import SECRET, Mailbox, receiving
from tests.support.ports import own_port

WRITER = Writer("http://plant.example.com", None, "2d", {})
HOSTILE = "<b>p</b> @all [x](http://example.com) *y*\r\nBcc: z@example.com"
SPELT = HOSTILE.replace("\r\n", "\\r\\n")
TREND = "slope(vibration, 2d)"


def parcel(entity="pump-7"):
    conditions = [RenderedCondition(TREND, "value", max=-0.4)]
    rule = RenderedRule("1", "", conditions, RenderedCondition("failure"), *[1] * 7)
    alert = make_firing("failure", entity, (212.0, -1), 0, 1, Cause([rule], {TREND: -0.412381}))
    return Parcel("firing", entity, alert.id, encode_alert(alert), arrived=1_800_000_000)


def send(address, entity="pump-7"):
    return asyncio.run(People(address, WRITER).send([parcel(entity)]))


def refusal(address):
    with pytest.raises(Undelivered) as raised:
        send(address)
    return raised.value


def test_a_trend_reads_as_words_and_cycles_get_the_time_of_arrival():
    text = "\n".join(WRITER.write([parcel()]).lines)
    assert "slope" not in text and "over the last 2 days is -0.412\n" in text
    assert re.search(r"Time: 2027-01-1\d .*, at the machine's own time 212\n", text)
    assert "within 2d." in text and text.endswith("Risk: not known.")


def test_a_risk_that_has_moved_names_its_reading():
    later = Forecast(risk_text="about 9 in 10", risk_values={"heat": 96.123}, risk_time=230)
    reminder = parcel()
    reminder.kind, reminder.body = "reminder", update_forecast(reminder.body, later)
    assert WRITER.write([reminder]).lines[-2:] == [
        "Risk: about 9 in 10.",
        "That goes by the reading of 230, in which heat is 96.1.",
    ]


def test_a_name_stays_text_in_mail():
    encoded = "=?utf-8?q?a=0D=0ABcc:_z@example.com?="
    with Mailbox() as mailbox:
        send(mailbox.address(), HOSTILE)
        send(mailbox.address() + "&format=html", HOSTILE)
        send(mailbox.address(), encoded)
    plain, rich, _ = mailbox.mails
    assert mailbox.subjects[:2] == [f"{SPELT} needs attention"] * 2
    assert mailbox.subjects[2].replace(" ?", "?") == f"{encoded} needs attention"
    assert not any(mail["Bcc"] for mail in mailbox.mails)
    assert plain.get_content_type() == "text/plain" and SPELT in plain.get_content()
    page = rich.get_body(["html"]).get_content()
    assert "<b>" not in page and "<b>p</b>" in html.unescape(page)


def test_a_name_stays_text_in_chat():
    with receiving() as server:
        send(f"mmost://{server.host}/{SECRET}", HOSTILE)
        send(f"mmost://{server.host}/{SECRET}", "pump_7")
    hostile, plain = (post["text"] for post in server.taken())
    assert "Machine: pump_7\n" in plain and plain.endswith("/view/entities/pump_7")
    message = WRITER.write([parcel(HOSTILE)])
    for text in (hostile, "\n".join(write_for_chat(message, True, True))):
        said = text.rpartition("\n")[0]
        assert not re.search(r"@\w|<\w|(?<!\\)[*\[<]|://", said)
        assert SPELT in re.sub(r"\\(.)", r"\1", said).replace("\u200b", "")


def test_a_summary_fits_the_service_and_gets_past_a_filter():
    storm = [parcel(f"pump-{number}-{'x' * 250}") for number in range(40)]
    with receiving() as server:
        people = People(f"mmost://{server.host}/{SECRET}", WRITER)
        asyncio.run(people.send(storm))
        server.answer = lambda post: (403, {}) if b"pump-" in post.body else None
        asyncio.run(people.send(storm))
    listed, brief = (post["text"] for post in server.taken())
    assert 2000 < len(listed) <= 4000 and listed.endswith(f"{WRITER.page_url}/")
    assert "40 new alerts" in brief and brief.endswith(f"{WRITER.page_url}/")


def test_an_ordinary_name_keeps_its_place_in_a_chat_title():
    title, _ = write_for_chat(WRITER.write([parcel("Pump #3 [east]")]), True, True)
    assert title.replace("\u200b", "") == "Pump #3 (east) needs attention"


def test_the_answers_behind_a_failure_are_told_apart():
    with receiving() as server:
        server.answer = lambda post: (429, {"Retry-After": "77"})
        assert refusal(f"json://{server.host}").wait == 77
        server.answer = lambda post: (
            (307, {"Location": "/there"}) if post.path != "/there" else None
        )
        assert "redirects are not followed" in str(refusal(f"json://{server.host}?redirect=yes"))
        assert not server.taken()
    assert refusal(f"json://127.0.0.1:{own_port()}").fault is Fault.BUSY
    with Mailbox() as mailbox:
        mailbox.refusals = {"gone@example.com": "550 unknown", "full@example.com": "452 later"}
        gone, full = (refusal(mailbox.address(to)) for to in mailbox.refusals)
        assert (gone.fault, full.fault) == (Fault.REFUSAL, Fault.BUSY)
        assert str(gone) == "the mail server answered 550"
        # To try again would be to write to the others again and again.
        for to in ("a@example.com,gone@example.com", "a@example.com&cc=gone@example.com"):
            assert refusal(mailbox.address(to)).fault is Fault.PARTLY
        assert len(mailbox.mails) == 2


def test_a_sample_shows_each_answer(tmp_path):
    with receiving() as server, Mailbox() as mailbox:
        server.answer = lambda post: (404, {}) if "wrong" in post.path else None
        env = {"QARMA_NOTIFY": mailbox.address("a@example.com,b@example.com")}
        hook = ("--webhook", f"{server.url}/{SECRET}")
        good = qarma("notify", "--test", *hook, env=env)
        bad = qarma("notify", "--test", "--webhook", f"{server.url}/wrong", *hook, status=1)
    assert good.stdout.splitlines() == [
        "webhook 1: delivered: 200 OK thanks from /***",
        "notify 1 (E-Mail): delivered: accepted",
    ]
    assert mailbox.subjects == ["qarma-test needs attention"] * 2
    assert [alert["entity"] for alert in server.taken()] == ["qarma-test"] * 2
    assert bad.stdout.startswith("webhook 1: NOT DELIVERED: 404 Not Found")


def test_a_sample_says_that_it_leaves_out_alertmanager():
    with receiving() as server:
        done = qarma("notify", "--test", "--webhook", server.url, "--alertmanager", server.url)
    assert len(server.posts) == 1 and "Alertmanager gets no sample" in done.stderr


@pytest.mark.parametrize(
    ("written", "said"),
    [
        ("", "there is nowhere to send it"),
        (f'webhook = "{SECRET}"', "webhook must be a URL"),
        (f'webhook = "http://127.0.0.1:{SECRET}"', "webhook 1: its host or port is not valid"),
        (f'notify = "nothing://{SECRET}"', "notify 1: Apprise cannot use it"),
        ('notify_file = "qarma.toml"', "each line of qarma.toml must be an Apprise address"),
        ('webhook = "http://127.0.0.1"\nwebhook_secret_file = "qarma.toml"', "must be in base64"),
        (f'webhook_secret = "{SECRET}"', "keep webhook_secret out of this file"),
        (f'notify_file = "json://{SECRET}"', "takes the name of a file"),
        ('[route]\nname = "a"', "write [[route]]"),
        ('[[route]]\nentity = "a"', "route needs a webhook"),
        ('[[route]]\nwebhook = "http://127.0.0.1"\nmin_risk = 50', "min_risk must be a number"),
        ('[[route]]\nwebhook = "http://127.0.0.1"\nentitiy = "a"', "did you mean"),
        ('remind_after = "30"', "needs a unit"),
    ],
)
def test_wrong_settings_are_explained_without_the_address(tmp_path, written, said):
    (tmp_path / "qarma.toml").write_text(written)
    error = qarma("notify", "--test", status=2, cwd=tmp_path).stderr
    assert said in error and SECRET not in error
