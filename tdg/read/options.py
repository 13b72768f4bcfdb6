"""Settings for reading files. Each is needed only where a file leaves a doubt."""

import io
from collections.abc import Iterable, Mapping
from typing import Any, Literal

from pydantic import Field, PositiveInt, field_validator

from tdg.settings import Checked

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}


def _listed(codes: Any) -> list[Any]:
    if isinstance(codes, str) or not isinstance(codes, Iterable):
        return [] if codes is None else [codes]
    if any(isinstance(code, Mapping | list | tuple) for code in codes):
        raise ValueError("a list of values, or a list for each of some columns")
    return list(codes)


class ReadOptions(Checked):
    """How to read a file. What is left unset is found from the file."""

    column_names: tuple[str, ...] = Field(
        (), description="The names of the columns, in order, for a file with no header."
    )
    header_row: PositiveInt | None = Field(
        None, description="The line or row, from 1, with the column names. Default: detected."
    )
    delimiter: str | None = Field(
        None, description="The character between fields, 'tab' or 'space'. Default: detected."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="The decimal mark, '.' or ','. Default: detected."
    )
    encoding: str | None = Field(
        None, description="A text file's encoding, such as 'cp1250'. Default: detected."
    )
    sheet: str | None = Field(
        None, description="The name of a workbook's sheet or an R table. Default: the only one."
    )
    missing: tuple[str, ...] = Field(
        (),
        description="More spellings of a missing value: '-999', or 'dose=-999' for one column.",
    )
    numeric: tuple[str, ...] = Field(
        (), description="Columns of SPSS, Stata, SAS or R to read as codes, not as value labels."
    )
    response_columns: tuple[str, ...] = Field(
        (),
        description="Names or globs of columns that hold the response, one for each environment "
        "or wave. They become rows, and their names the group column that the data lacks.",
    )

    @field_validator("missing", mode="before")
    @classmethod
    def _as_entries(cls, missing: Any) -> Any:
        """A single value stands for a list of one, and {"dose": [-999]} for ["dose=-999"]."""
        if not isinstance(missing, Mapping):
            return [str(code) for code in _listed(missing)]
        return [f"{name}={code}" for name, codes in missing.items() for code in _listed(codes)]

    @field_validator("column_names", "sheet", "numeric", "response_columns", mode="before")
    @classmethod
    def _numbers_as_text(cls, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [cls._numbers_as_text(item) for item in value]
        return str(value) if type(value) in (int, float) else value

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, delimiter: str | None) -> str | None:
        if delimiter is None:
            return None
        delimiter = _DELIMITER_WORDS.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise ValueError("one character such as ';', or 'tab' or 'space'")
        return delimiter

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(), "utf-8" if encoding is None else encoding)
        except LookupError:
            raise ValueError("the name of an encoding, such as 'utf-8' or 'cp1252'") from None
        return encoding
