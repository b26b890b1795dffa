"""Settings as the user types them, and as Hydra's grammar wants them."""

import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import OverrideParseException

from maxent_irl.errors import InputError

PART = re.compile(r"reward((?:[./](?:base|local))+)=(?=[^{])")
SCHEDULER = re.compile(r"optimizer\.scheduler=(?=[^{])")
PATH = re.compile(
    r"(output|model|train_trips|gis|(?:data|scenario)\.(?:root|links|nodes|turns|trips|demand|gps))=([^'\"\[{].*)"
)


def spelt_out(line: str) -> str:
    if line.startswith("experiment="):
        return f"+{line}"  # Appended, so that it overlays everything else.
    if part := PART.match(line):
        return f"reward@reward{part[1].replace('/', '.')}={line[part.end() :]}"
    if SCHEDULER.match(line) and not line.endswith("=null"):
        return line.replace(".", "/", 1)
    if (path := PATH.fullmatch(line)) and not _is_text(line):
        return f"{path[1]}={quoted(path[2])}"
    return line


def quoted(text: str) -> str:
    return "'" + re.sub(r"(\\*)('|$)", lambda found: 2 * found[1] + (found[2] and "\\'"), text) + "'"


def literal(text: str) -> str:
    """Text that OmegaConf will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _is_text(line: str) -> bool:
    """Whether Hydra leaves a path as it is. It stumbles over ``Borlänge`` and ``a (1)``, and takes ``007`` for 7."""
    try:
        override = parse(line)
    except InputError:
        return False
    return override.is_sweep_override() or isinstance(override.value(), str | None)


def parse(line: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([line])[0]
    except OverrideParseException as error:
        raise InputError(
            f"The setting {line} cannot be read ({str(error).splitlines()[0]}). Write key=value, with lists as "
            "'key=[a,b]' and mappings as 'key={a:1,b:2}', and put unusual names in quotes: 'key=[\"log(a)\"]'."
        ) from None
