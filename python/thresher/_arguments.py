"""Python's values as the program's arguments. Each flag is one `--name=value`, so a value may begin with a dash."""

import datetime
import os
from collections.abc import Iterable, Mapping
from decimal import Decimal
from typing import TypeAlias

from ._errors import UsageError

Location: TypeAlias = str | os.PathLike[str]
Value: TypeAlias = str | int | float | bool | Decimal | datetime.date


def flags(**values: Location | int | None) -> list[str]:
    """`None` and `False` give no flag, and `True` one without a value."""
    arguments = []
    for name, value in values.items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            arguments.append(flag)
        elif value is not None and value is not False:
            arguments.append(f"{flag}={os.fspath(value) if isinstance(value, os.PathLike) else value}")
    return arguments


def repeated(name: str, values: str | Iterable[str]) -> list[str]:
    return [f"--{name}={value}" for value in ([values] if isinstance(values, str) else values)]


def job_arguments(
    job: Location,
    input: Location | None,
    output: Location | None,
    params: Mapping[str, Value] | None,
    env: str | None = None,
) -> list[str]:
    """The arguments that every command takes. They end with `--` and the job file, so flags go before them."""
    settings = [_name_value_flag("set", name, value) for name, value in (params or {}).items()]
    return [*flags(input=input, output=output, env=env), *settings, "--", os.fspath(job)]


def partition_flags(partition: Mapping[str, Value | Iterable[Value]] | None) -> list[str]:
    arguments = []
    for name, choice in (partition or {}).items():
        values = list(choice) if isinstance(choice, Iterable) and not isinstance(choice, str) else [choice]
        # Without the flag the run would process every partition, which is the opposite of none.
        if not values:
            raise UsageError(f"the partition `{name}` has no values\nhelp: give at least one, or leave it out")
        arguments += [_name_value_flag("partition", name, value) for value in values]
    return arguments


def day(date: datetime.date | str | None) -> str | None:
    """A datetime with a time zone counts as its day in UTC, as the program's own default does."""
    if isinstance(date, datetime.datetime):
        date = (date.astimezone(datetime.UTC) if date.tzinfo else date).date()
    return None if date is None else str(date)


def _name_value_flag(flag: str, name: str, value: object) -> str:
    if "=" in name:
        raise UsageError(f"`{name}` is not a name\nhelp: give the name as the key and the value as its value")
    # Converted to text, these would be taken for a real value, such as "None".
    if value is None or (isinstance(value, Iterable) and not isinstance(value, str)):
        raise UsageError(f"`{name}` cannot be {value!r}\nhelp: give text, a number, a bool, a date or a datetime")
    if isinstance(value, bool):
        value = str(value).lower()
    return f"--{flag}={name}={value.isoformat() if isinstance(value, datetime.date) else value}"
