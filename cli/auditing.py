"""Commands for the audit trail, and for the rules and keys of approvals."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from ..actuarial.errors import InputError
from .options import DEFAULT_HOME, By, HomeFolder, Json, Reason, ReleaseId, actor, stated
from .terminal import say, say_json, table

app = typer.Typer()
audit = typer.Typer(
    help="Verify a home, trace a rate, or pack the evidence.", epilog="Example: graduant audit verify"
)
keys = typer.Typer(help="Make and trust the keys that sign approvals.", epilog="Example: graduant keys list")
app.add_typer(audit, name="audit", no_args_is_help=True)
app.add_typer(keys, name="keys", no_args_is_help=True)


@audit.command(epilog="Example: graduant audit verify --trusted-key approver.key.pub")
def verify(
    home: HomeFolder = DEFAULT_HOME,
    head: Annotated[
        list[str] | None, typer.Option(help="A hash of the log noted earlier, which it must hold.")
    ] = None,
    trusted_key: Annotated[
        list[Path] | None, typer.Option(help="Approvals must be signed by one of these.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check the log, raw files, stored results, releases and signatures."""
    from ..warehouse import signatures, verifying
    from ..warehouse.home import Home

    found = verifying.verify(
        Home(home), head or [], [signatures.public_key(path) for path in trusted_key or []]
    )
    if as_json:
        say_json({"sound": not found.faults, **asdict(found)})
    else:
        say(f"Checked {', '.join(f'{what}: {count}' for what, count in found.counts.items())}.", *found.notes)
        say(*(f"FAULT: {fault}" for fault in found.faults))
        if found.faults:
            say("The home does not verify. Restore what is named from a backup.")
        else:
            say(f"The home verifies. The head of its log is {found.head}")
            say(
                "A home rewritten as a whole would verify too: keep that hash elsewhere, and pass it as --head."
            )
    if found.faults:
        raise typer.Exit(1)


@audit.command(epilog="Example: graduant audit trace uk-males/v1 --sex male --age 70 --year 2030")
def trace(
    release: ReleaseId,
    sex: Annotated[str | None, typer.Option(help="male or female.")] = None,
    age: Annotated[int | None, typer.Option(help="The age of the rate.")] = None,
    year: Annotated[int | None, typer.Option(help="The year of the rate.")] = None,
    group: Annotated[str | None, typer.Option(help="The risk group of the rate.")] = None,
    duration: Annotated[
        int | None, typer.Option(help="The whole years since entry, for a rate of table_select.csv.")
    ] = None,
    file: Annotated[str, typer.Option(help="The published file, such as capital.csv.")] = "table.csv",
    home: HomeFolder = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Follow a published rate back to its layers, steps, settings, code and input files."""
    from ..reports.release import trace as tracing
    from ..warehouse.home import Home

    given = {"sex": sex, "group": group, "age": age, "year": year, "duration": duration}
    cell = {name: value for name, value in given.items() if value is not None}
    if duration is not None and file == "table.csv":
        file = "table_select.csv"
    found = tracing.trace(Home(home), release, file, cell)
    if as_json:
        say_json(found)
        return
    label = ", from synthetic data" if found["synthetic"] else ""
    say(f"{found['file']} of {found['release']} ({found['state']}{label}), made by run {found['run']}")
    if rows := found["rows"]:
        table(list(rows[0]), [list(row.values()) for row in rows[:20]])
        say(*[f"... and {len(rows) - 20:,} more rows"] * (len(rows) > 20))
    if found["layers"]:
        _say_layers(found["layers"])
    for step in found["steps"]:
        say("", f"{step['label']}  [{step['step']} {step['fingerprint'][:12]}]")
        say(
            *(
                f"  {name}: {json.dumps(value, ensure_ascii=False)}"
                for name, value in step["settings"].items()
            )
        )
        say(*(f"  reads {read['name']}" for read in step["files"]))
        say(*[f"  after {', '.join(earlier[:12] for earlier in step['after'])}"] * bool(step["after"]))
    say("")
    table(["Input", "SHA-256"], [(read["name"], read["sha256"]) for read in found["inputs"]])
    say(f"Code {found['code']}, with {', '.join(map(' '.join, found['versions'].items()))}.")


def _say_layers(layers: list[dict[str, Any]]) -> None:
    """Those of the first rate. A further option, or --json, gives the others."""
    from ..reports.release.trace import arithmetic, significant
    from ..reports.table.lookup import LAYER_WORDS

    cell = {name: layers[0][name] for name in ("sex", "group", "age", "year", "duration")}
    where = ", ".join(f"{name} {value}" for name, value in cell.items() if value is not None)
    own = [row for row in layers if cell.items() <= row.items()]
    say("", f"The layers of the hazard for {where}:")
    table(
        ["Layer", "Factor", "Hazard after it"],
        [
            [
                LAYER_WORDS.get(row["layer"], row["layer"]),
                *("" if row[name] is None else significant(row[name]) for name in ("factor", "mu")),
            ]
            for row in own
        ],
    )
    say(arithmetic(own))


@audit.command(epilog="Example: graduant audit pack uk-males/v1 --out evidence.zip")
def pack(
    release: ReleaseId,
    out: Annotated[
        Path | None, typer.Option(help="The ZIP file to write; by default named after the release.")
    ] = None,
    home: HomeFolder = DEFAULT_HOME,
    as_json: Json = False,
) -> None:
    """Write one archive of a release and its evidence, without personal data."""
    from ..reports import outputs
    from ..reports.release import pack as packing
    from ..warehouse import releases
    from ..warehouse.home import Home
    from ..warehouse.store import sha256_of

    place = Home(home)
    name = releases.find(place.entries(), release).id
    out = out or Path(f"{name.replace('/', '-')}-audit.zip")
    outputs.require_writable(out.parent, home)
    if out.exists():
        raise InputError(f"{out} exists, and is not overwritten. Name another file with --out.")
    archive = packing.pack(place, name)
    outputs.put({out.name: archive}, out.parent)
    if as_json:
        say_json({"release": name, "pack": str(out.absolute()), "sha256": sha256_of(archive)})
    else:
        say(f"Wrote {out.absolute()}", f"Its SHA-256 is {sha256_of(archive)}")


@app.command(epilog='Example: graduant setup --one-person --reason "Sole practitioner"')
def setup(
    reason: Reason,
    one_person: Annotated[
        bool | None,
        typer.Option("--one-person/--two-people", help="Whether preparers may approve their own work."),
    ] = None,
    signatures: Annotated[
        bool | None,
        typer.Option("--require-signatures/--allow-unsigned", help="Whether approvals must be signed."),
    ] = None,
    home: HomeFolder = DEFAULT_HOME,
    by: By = None,
    as_json: Json = False,
) -> None:
    """Set a home's rules for approvals. The change is logged."""
    from ..warehouse import approvals
    from ..warehouse.home import Home

    if one_person is None and signatures is None:
        raise InputError("Name a rule to set, such as --one-person or --require-signatures.")
    policy = approvals.set_up(Home(home, create=True), actor(by), reason, one_person, signatures)
    if as_json:
        say_json(asdict(policy))
    else:
        say(f"A preparer {'may' if policy.one_person else 'may not'} approve their own release.")
        say(f"Approvals {'must be signed' if policy.require_signatures else 'may be unsigned'}.")


@keys.command(epilog="Example: graduant keys new approver.key")
def new(
    path: Annotated[Path, typer.Argument(help="The private key to write.")], as_json: Json = False
) -> None:
    """Make an Ed25519 key pair, protected by GRADUANT_KEY_PASSWORD if that is set."""
    from ..warehouse.signatures import create_key

    public = create_key(path)
    if as_json:
        say_json({"private": str(path.absolute()), "public": str(public.absolute())})
    else:
        say(f"Keep {path} to yourself. Hand out {public}, for `graduant keys trust`.")


@keys.command(
    epilog='Example: graduant keys trust approver.key.pub --holder chief-actuary --reason "Appointed"'
)
def trust(
    path: Annotated[Path, typer.Argument(help="A public key.")],
    holder: Annotated[str, typer.Option(callback=stated, help="The name under which its holder approves.")],
    reason: Reason,
    home: HomeFolder = DEFAULT_HOME,
    by: By = None,
    as_json: Json = False,
) -> None:
    """Trust a public key. From then on, its holder's approvals must be signed."""
    from ..warehouse import approvals
    from ..warehouse.home import Home

    key = approvals.trust(Home(home, create=True), path, holder, actor(by), reason)
    if as_json:
        say_json({"key": key, "holder": holder})
    else:
        say(f"The key {key} is trusted for {holder}.")


@keys.command(epilog='Example: graduant keys revoke 3fa9c1 --reason "Left the firm"')
def revoke(
    key: Annotated[str, typer.Argument(help="A trusted key, or its start, as `keys list` shows it.")],
    reason: Reason,
    home: HomeFolder = DEFAULT_HOME,
    by: By = None,
    as_json: Json = False,
) -> None:
    """Stop trusting a key. What it signed before stands."""
    from ..warehouse import approvals
    from ..warehouse.home import Home

    revoked = approvals.revoke(Home(home), key, actor(by), reason)
    if as_json:
        say_json({"key": revoked})
    else:
        say(f"The key {revoked} is no longer trusted.")


@keys.command("list", epilog="Example: graduant keys list")
def list_keys(home: HomeFolder = DEFAULT_HOME, as_json: Json = False) -> None:
    """List the trusted keys."""
    from ..warehouse.approvals import ApprovalPolicy
    from ..warehouse.home import Home

    trusted = ApprovalPolicy.after(Home(home).trusted_entries()).keys
    if as_json:
        say_json([{"key": key, "holder": holder} for key, holder in trusted.items()])
    else:
        table(["Key", "Holder"], trusted.items())
