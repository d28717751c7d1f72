import http.server
import io
import json
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import httpx
import psutil
import pytest
from filelock import FileLock

from graduant.flows.engine.server import Server, running, temporary
from graduant.warehouse.home import Home

SCHEDULE = "schedule: {cron: '* * * * * */10', timezone: Europe/Prague, propose: true, webhook_env: ALERTS}\n"
PATIENCE = 400
PASSWORD = "actuary:s3cret"
# A test run in the background would hand down a deaf ear to Ctrl+C.
COMMAND = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)
from graduant.cli.main import main
main()
"""


@pytest.fixture
def start():
    processes = []

    def started(*arguments, **options):
        command = [sys.executable, "-P", "-c", COMMAND, *map(str, arguments)]
        processes.append(subprocess.Popen(command, stderr=subprocess.STDOUT, **options))
        return processes[-1]

    yield started
    for process in processes:
        process.kill()
        process.wait()


@pytest.fixture
def webhook():
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            server.bodies.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(204)
            self.end_headers()

        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(b"true")

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.bodies = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


class Patient(httpx.HTTPTransport):
    """Prefect answers 503 while its SQLite file is locked, and its own clients then ask again."""

    def handle_request(self, request):
        deadline = time.monotonic() + PATIENCE
        while (
            response := super().handle_request(request)
        ).status_code == 503 and time.monotonic() < deadline:
            response.close()
            time.sleep(0.3)
        return response


def check_the_form(post, until, deployment, home):
    """Start a what-if as the UI does, and read its graph, its log and its artifact back."""
    assert {"changes", "reason", "run", "by"} < set(deployment["parameter_openapi_schema"]["properties"])
    original = home.run("small/v2")
    changes = ["population.years=[2000, 2014]", "table.values.interest=0.03"]
    form = {"changes": changes, "reason": "Rates have risen", "by": "an actuary"}
    started = post(f"deployments/{deployment['id']}/create_flow_run", parameters=form)
    its = {"id": {"any_": [started["id"]]}}
    ended = its | {"state": {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}}
    (flow_run,) = until(lambda: post("flow_runs/filter", flow_runs=ended))
    assert flow_run["state_name"] == "Completed", flow_run["state"]["message"]

    (entry,) = [entry for entry in home.entries() if entry.actor == "an actuary"]
    record = home.run(entry.subject)
    assert home.run(record.parent).basis == original.basis and record.reason == "Rates have risen"
    assert record.changes == ["population.years", "table.values.interest"]
    assert flow_run["name"] == f"small {record.id}"

    def edges():
        tasks = post("task_runs/filter", flow_runs=its)
        names = {task["id"]: task["name"] for task in tasks}
        return {
            (names.get(given["id"]), task["name"])
            for task in tasks
            for given in task["task_inputs"].get("wait_for", [])
        }

    # The server records tasks a moment after they end.
    until(lambda: {("Fit lc, male", "Simulate lc, male"), ("Fit lc, male", "Report on lc")} <= edges())
    assert ("Simulate lc, male", "Value lc, male") not in edges()

    def logged(level):
        logs = post("logs/filter", logs={"flow_run_id": {"any_": [started["id"]]}})
        return [log["message"] for log in logs if log["level"] == level]

    # Logs are sent in batches, which can follow the run's last state.
    until(lambda: len(logged(logging.WARNING)) >= len(record.attention))
    assert {"Population", "Table"} <= {message.partition(":")[0] for message in logged(logging.INFO)}
    assert record.attention and sorted(logged(logging.WARNING)) == sorted(record.attention)
    refusals = post("logs/filter", logs={"level": {"ge_": logging.ERROR}})
    assert any("Deaths_02.txt" in log["message"] for log in refusals)

    (artifact,) = post("artifacts/filter", flow_runs=its, artifacts={"key": {"any_": ["small-headlines"]}})
    annuity = next(row for row in json.loads(artifact["data"]) if "annuity" in row["figure"].lower())
    value, before, change = (float(annuity[column]) for column in ("value", "before", "change"))
    assert change < -1 and change == pytest.approx(value - before, abs=0.011)


def test_a_served_schedule_fires_proposes_and_reports_failure(
    study, home, at_home, start, webhook, tmp_path, monkeypatch
):
    deaths = study.with_name("Deaths_1x1.txt")
    deaths.rename(study.with_name("Deaths_01.txt"))
    text = study.read_text().replace("Deaths_1x1.txt", "{pattern: 'Deaths_*.txt', take: latest}")
    study.write_text(text + SCHEDULE)
    log = tmp_path / "serve.log"
    settings = {"ALERTS": f"http://127.0.0.1:{webhook.server_port}/", "PREFECT_RUNNER_POLL_FREQUENCY": "2"}
    settings["PREFECT_SERVER_API_AUTH_STRING"] = PASSWORD
    with log.open("w") as output:
        options = {"stdout": output, "env": os.environ | settings, "start_new_session": True}
        served = start("serve", study, "--home", home, "--port", 0, **options)

    def until(condition):
        deadline = time.monotonic() + PATIENCE
        while not (found := condition()):
            assert served.poll() is None and time.monotonic() < deadline, log.read_text()
            time.sleep(0.3)
        return found

    def scheduled():
        return [entry for entry in Home(home).entries() if entry.actor == "schedule"]

    until(lambda: "nothing is new" in log.read_text())
    assert [entry.action for entry in scheduled()[:3]] == ["run", "propose", "run"]
    assert [row["state"] for row in at_home("tables", "--json").json] == ["proposed", "proposed"]
    assert Home(home).run("latest").steps_computed == 0 and not webhook.bodies

    # Next month's file arrives cut short.
    content = study.with_name("Deaths_01.txt").read_bytes()
    study.with_name("Deaths_02.txt").write_bytes(content[: len(content) // 2 + 11])
    body = until(lambda: webhook.bodies)[0]
    assert (body["study"], body["state"]) == ("small", "Failed") and "Deaths_02.txt" in body["message"]

    def crashed():
        for child in psutil.Process(served.pid).children(recursive=True):
            with suppress(psutil.Error):
                if "prefect.engine" in child.cmdline():
                    child.kill()
        return any(body["state"] == "Crashed" for body in webhook.bodies)

    until(crashed)
    api = json.loads((home / "prefect/server.json").read_text())["api_url"]
    assert httpx.post(f"{api}/deployments/filter").status_code == 401
    client = httpx.Client(auth=tuple(PASSWORD.split(":")), timeout=PATIENCE, transport=Patient())
    (deployment,) = client.post(f"{api}/deployments/filter").json()
    assert deployment["schedules"][0]["schedule"]["timezone"] == "Europe/Prague"
    client.post(f"{api}/deployments/{deployment['id']}/pause_deployment").raise_for_status()

    def post(path, **body):
        return client.post(f"{api}/{path}", json=body).raise_for_status().json()

    check_the_form(post, until, deployment, Home(home))

    # The server dies, and comes back with its history.
    (server,) = [child for child in psutil.Process(served.pid).children() if "persistent" in child.cmdline()]
    server.kill()
    until(lambda: any(body["state"] == "Restarted" for body in webhook.bodies))
    assert (
        httpx.get(api.removesuffix("api"), follow_redirects=True)
        .headers["content-type"]
        .startswith("text/html")
    )
    artifacts = {row["key"]: row["data"] for row in client.post(f"{api}/artifacts/filter").json()}
    assert "life expectancy" in artifacts["small-headlines"] and "complete_grid" in artifacts["small-quality"]

    assert "wants a password" in at_home("rerun", "small/v1", expect=2).stderr
    monkeypatch.setenv("PREFECT_API_AUTH_STRING", PASSWORD)
    by_hand = at_home("rerun", "small/v1", "--set", "name=by hand", "--reason", "To find the server")
    assert "temporary" not in by_hand.output
    (by_hand,) = post("flow_runs/filter", flow_runs={"name": {"like_": "by hand"}})
    assert by_hand["name"] == f"by hand {Home(home).run('latest').id}"

    # The file for teams with their own workers is one that Prefect takes.
    shutil.copy(Path(__file__).parents[2] / "prefect.yaml", tmp_path)
    client.post(f"{api}/work_pools/", json={"name": "graduant", "type": "process"}).raise_for_status()
    deploy = [sys.executable, "-m", "prefect", "deploy", "--all"]
    quiet = {"PREFECT_API_URL": api, "PREFECT_CLI_PROMPT": "false", "PREFECT_HOME": str(tmp_path / "prefect")}
    subprocess.run(deploy, cwd=tmp_path, env=os.environ | quiet, check=True, stdin=subprocess.DEVNULL)
    assert client.get(f"{api}/deployments/name/graduant-scheduled-study/monthly-study").status_code == 200

    if sys.platform == "win32":
        served.terminate()
    else:
        # As a terminal sends Ctrl+C: to every process of the group.
        os.killpg(served.pid, signal.SIGINT)
        assert served.wait(PATIENCE) == 0
    assert "Traceback" not in log.read_text()
    at_home("audit", "verify")


def test_a_study_that_can_no_longer_be_read_still_calls_its_webhook(tmp_path, webhook, monkeypatch):
    from graduant.flows.orchestration import connected
    from graduant.flows.scheduled import scheduled_study

    monkeypatch.setenv("ALERTS", f"http://127.0.0.1:{webhook.server_port}/")
    (tmp_path / "monthly.yaml").write_text("name: [")
    server = temporary()
    server.wait()
    with connected(server):
        scheduled_study(str(tmp_path / "monthly.yaml"), str(tmp_path / "home"), "ALERTS", return_state=True)
    (body,) = webhook.bodies
    assert (body["study"], body["state"]) == ("monthly", "Failed") and "not valid YAML" in body["message"]


def test_a_scheduled_run_outlives_an_output_that_cannot_spell_its_name(study, home, monkeypatch):
    from graduant.flows import scheduled

    renamed = study.rename(study.with_name("čtvrtletí.yaml"))
    monkeypatch.setattr(scheduled, "_run", lambda *_, **__: scheduled.Completed(message="Done."))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert scheduled.scheduled_study.fn(str(renamed), str(home)).is_completed()
    assert sys.stdout.buffer.getvalue().startswith(rb"\u010dtvrtlet")


def test_a_run_that_hangs_is_announced_while_it_hangs(study, home, webhook, monkeypatch):
    from graduant.flows import scheduled

    def hang(*_, **__):
        deadline = time.monotonic() + 60
        while not webhook.bodies and time.monotonic() < deadline:
            time.sleep(0.05)
        return scheduled.Completed()

    study.write_text(study.read_text() + SCHEDULE.replace("}", ", alert_after: 0.00001}"))
    monkeypatch.setenv("ALERTS", f"http://127.0.0.1:{webhook.server_port}/")
    monkeypatch.setattr(scheduled, "_run", hang)
    scheduled.scheduled_study.fn(str(study), str(home))
    assert [(body["study"], body["state"]) for body in webhook.bodies] == [("small", "Overdue")]


def test_a_server_that_keeps_dying_is_given_up_with_an_alert(webhook, monkeypatch):
    from graduant.flows.alerts import Webhook
    from graduant.flows.serving import keep_alive

    monkeypatch.setenv("ALERTS", f"http://127.0.0.1:{webhook.server_port}/")
    dying = SimpleNamespace(
        process=SimpleNamespace(wait=lambda: 1), restarted=lambda: dying, log="server.log"
    )
    keep_alive(dying, [Webhook("small", "ALERTS")])
    assert [body["state"] for body in webhook.bodies] == ["Restarted"] * 3 + ["Stopped"]


@pytest.mark.parametrize(
    ("host", "password", "exposed"),
    [
        ("0.0.0.0", None, True),
        ("actuarial-1", None, True),
        ("0.0.0.0", PASSWORD, False),
        ("localhost", None, False),
    ],
)
def test_a_server_beyond_loopback_is_exposed_without_a_password(host, password, exposed):
    assert Server("", process=object(), host=host, password=password).is_exposed == exposed


def test_an_address_counts_only_while_its_home_is_served(tmp_path, webhook):
    address = f"http://127.0.0.1:{webhook.server_port}/api"
    (tmp_path / "prefect").mkdir()
    (tmp_path / "prefect/server.json").write_text(json.dumps({"api_url": address}))
    assert running(tmp_path) is None
    with FileLock(tmp_path / "prefect/server.lock"):
        assert running(tmp_path).api_url == address


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        ("{cron: monthly}", "schedule.cron"),
        ("{cron: '0 6 * * *', timezone: Europe/Nowhere}", "not a time zone"),
        ("{cron: '0 6 * * *', webhook_env: NOT_SET_ANYWHERE}", "NOT_SET_ANYWHERE"),
    ],
)
def test_a_bad_schedule_is_refused_before_a_server_starts(study, home, at_home, schedule, words):
    study.write_text(f"{study.read_text()}schedule: {schedule}\n")
    assert words in at_home("serve", study, expect=2).stderr
    assert not (home / "prefect/server.json").exists()
