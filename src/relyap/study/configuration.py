"""Check the workflow's configuration, and resolve it into the settings of each job."""

import difflib
import inspect
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jsonschema
import yaml

from relyap import gallery
from relyap.arguments import require_choice
from relyap.equations.table import EQUATIONS
from relyap.errors import InputError
from relyap.io.reading import source_files
from relyap.methods.table import ADI, METHODS, methods_for
from relyap.relaxation.table import RULES
from relyap.study import problems, scheduling

Settings = dict[str, Any]

_SOURCE_KEYS = ("gallery", "size", "parameters", "file", "names")
# Where the paper's shifts are not the method's default.
_PAPER_SHIFTS = {"adi": "projection", "radi": "projection"}
_STUDY_SETTINGS = {"units": "unit_exponents", "spread": "seeds"}
# YAML 1.1 reads 1e-8 as text, because it lacks a point.
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TEXT_KEYS = ("file", "like", "only", "names")


@dataclass
class Study:
    """Everything that the rules need. Problems are keyed by the name of their files."""

    problems: dict[str, Settings] = field(default_factory=dict)
    files: dict[str, list[str]] = field(default_factory=dict)
    sizes: dict[str, float] = field(default_factory=dict)
    runs: dict[str, dict[str, Settings]] = field(default_factory=dict)
    studies: dict[str, dict[str, Settings]] = field(default_factory=dict)
    config: Settings = field(default_factory=dict)

    def as_text(self) -> str:
        """Return the merged configuration as YAML."""
        options = {"sort_keys": False, "allow_unicode": True, "default_flow_style": None}
        return str(yaml.safe_dump(self.config, **options))


def file_name(name: str) -> str:
    """Return the name under which a problem's files are kept: safe in paths and in commands."""
    return re.sub(r"^[.-]|[^A-Za-z0-9_.+-]", "_", name)[:100]


def resolve(config: Mapping[str, Any], schema: Path, *, rehearse: bool = True) -> Study:
    """Return the jobs' settings; raise `InputError` for anything that would make a job fail.

    With `rehearse`, the users' files are read and small gallery problems are built to find out.
    """
    rules = yaml.safe_load(schema.read_text(encoding="utf-8"))
    checked = _plain(config)
    _validate(checked, rules)
    defined = {name: own for name, own in (checked["problems"] or {}).items() if own is not None}
    only = checked.get("only") or list(defined)
    only = [only] if isinstance(only, str) else only
    for name in only:
        require_choice("An entry of only", name, defined)

    study, inners = Study(config=checked), rules["$defs"]["settings"]["properties"]["inner"]["enum"]
    for name in (name for name in defined if name in only):
        key = file_name(name)
        if not key or key.lower() in map(str.lower, study.problems):
            raise InputError(
                f"The problem {name!r} needs a name that differs more from the others."
            )
        try:
            problem = _merged(checked["defaults"], _inherited(name, defined))
            source = study.problems[key] = _source(problem)
            study.files[key] = (
                list(map(str, source_files(source["file"]))) if "file" in source else []
            )
            study.sizes[key] = scheduling.size_of(source)
            study.runs[key] = dict(_runs(name, problem, checked, inners))
            if rehearse:
                problems.rehearse(source, study.runs[key].values())
            for kind, entries in (checked.get("studies") or {}).items():
                if (changes := (entries or {}).get(name)) is not None:
                    settings = _study(kind, name, _merged(problem, changes), checked)
                    study.studies.setdefault(kind, {})[key] = settings
                    if rehearse:
                        rows = [settings["rksm"], settings["adi"]]
                        problems.rehearse(settings["problem"], rows, kind in ("decay", "gap"))
        except InputError as error:
            raise InputError(f"problem {name!r}: {error}") from None
    for kind, entries in (checked.get("studies") or {}).items():
        for name in entries or ():
            require_choice(f"A problem of the {kind} study", name, checked["problems"])
    if not study.problems:
        raise InputError("No problem is defined.")
    return study


def _plain(value: Any, key: str = "", text: bool = False) -> Any:
    """Return plain containers with text for keys, and numbers where YAML left them as text."""
    if isinstance(value, Mapping):
        named = key in ("problems", "decay", "units", "gap", "spread")
        return {
            str(k): _plain(v, "" if named else k, text or (k in _TEXT_KEYS and not named))
            for k, v in value.items()
        }
    if isinstance(value, list | tuple):
        return [_plain(item, key, text) for item in value]
    if text:
        return value if value is None else str(value)
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        value = float(value)
    if isinstance(value, float) and not math.isfinite(value):
        raise InputError(f"{key} is {value}, but must be finite.")
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _validate(config: Settings, schema: Settings) -> None:
    error = jsonschema.exceptions.best_match(
        jsonschema.Draft202012Validator(schema).iter_errors(config)
    )
    if error is None:
        return
    where = ".".join(map(str, error.absolute_path)) or "the top level"
    if error.validator != "additionalProperties":
        raise InputError(f"{where}: {error.message}.")
    known = list(error.schema["properties"])
    unknown = next(key for key in error.instance if key not in known)
    close = difflib.get_close_matches(unknown, known, 1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The keys are: {', '.join(known)}."
    raise InputError(f"unknown key {unknown!r} in {where}. {hint}")


def _merged(base: Settings, changes: Settings) -> Settings:
    if "file" in changes or "gallery" in changes:
        base = {key: value for key, value in base.items() if key not in _SOURCE_KEYS}
    return base | {
        key: base.get(key, {}) | value if isinstance(value, dict) else value
        for key, value in changes.items()
    }


def _inherited(name: str, defined: Settings, seen: tuple[str, ...] = ()) -> Settings:
    own = dict(defined[name])
    if (parent := own.pop("like", None)) is None:
        return own
    require_choice("like", parent, [other for other in defined if other not in (*seen, name)])
    return _merged(_inherited(parent, defined, (*seen, name)), own)


def _source(problem: Settings) -> Settings:
    """Return the settings that determine the matrices."""
    source = {key: problem[key] for key in _SOURCE_KEYS if key in problem}
    if ("file" in source) == ("gallery" in source):
        raise InputError("it needs either a file or a gallery name.")
    own = ("file", "names") if "file" in source else ("gallery", "size", "parameters")
    if stray := [key for key in source if key not in own]:
        raise InputError(f"{stray[0]} does not apply to a problem from a {own[0]}.")
    if "gallery" in source:
        signature = inspect.signature(getattr(gallery, source["gallery"])).parameters
        source.setdefault("size", signature["size"].default)
        for parameter in source.get("parameters", {}):
            require_choice("A parameter", parameter, list(signature)[1:])
    return source


def _settings(name: str, problem: Settings, method: str) -> Settings:
    skipped = (*_SOURCE_KEYS, "runs", "auto", *METHODS)
    settings = {key: value for key, value in problem.items() if key not in skipped}
    settings = {"equation": "lyapunov", "trans": False} | settings | problem.get(method, {})
    if (known := METHODS.get(method)) is None:
        kept = ("equation", "trans", "rtol", *scheduling.RESOURCES)
        settings = {key: settings[key] for key in kept if key in settings}
    else:
        default = _PAPER_SHIFTS.get(method, next(iter(known.shifts)))
        shifts = default if known.one_shift else settings.get("shifts", default)
        require_choice("shifts", shifts, known.shifts, f" for {method} it")
        settings["shifts"] = shifts
        if settings["tau_min"] > settings["tau_max"]:
            raise InputError("tau_min exceeds tau_max.")
    return {"problem": name, "method": method} | settings


def _runs(
    name: str, problem: Settings, config: Settings, inners: list[str]
) -> Iterator[tuple[str, Settings]]:
    equation = problem.get("equation", "lyapunov")
    listed = config["runs"].get(equation, {}) | problem.get("runs", {})
    if not any(listed.values()):
        raise InputError("it has no runs.")
    methods = {key: m for key, m in methods_for(EQUATIONS[equation]).items() if m.iterate}
    for method, entries in listed.items():
        for entry in entries:
            require_choice("A method", method, [*methods, "auto"], f" for a {equation} equation it")
            settings = _settings(name, problem, method)
            inner, _, rule = entry.rpartition("/")
            known = methods.get(method)
            rules = (
                ["exact", *(key for key in RULES if known.takes(RULES[key]))] if known else ["auto"]
            )
            require_choice(f"A rule of {method}", rule, rules)
            implied = {"auto": "auto", "exact": "direct"}.get(rule)
            inner = inner or implied or settings["inner"]
            require_choice(f"The inner solver of {entry}", inner, [implied] if implied else inners)
            settings |= {
                "inner": inner,
                "rule": rule,
                "keep_factors": config.get("keep_factors", False),
            }
            yield f"{method}-{inner}-{rule}", settings


def _study(kind: str, name: str, problem: Settings, config: Settings) -> Settings:
    source, equation = _source(problem), EQUATIONS[problem.get("equation", "lyapunov")]
    if "file" in source or ADI not in methods_for(equation).values():
        raise InputError(f"the {kind} study needs a Lyapunov equation from the gallery.")
    if kind == "spread" and source["gallery"] not in ("cd2d", "heat3d"):
        raise InputError("the spread study needs a problem with a random B: cd2d or heat3d.")
    methods = {method: _settings(name, problem, method) for method in ("rksm", "adi")}
    extra = {key: config[key] for key in [_STUDY_SETTINGS.get(kind)] if key}
    return {"name": name, "problem": source, **methods, **extra}
