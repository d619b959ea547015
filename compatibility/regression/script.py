"""Splits a script as psql does. It is read piecemeal, since answers change how it goes on."""

import re
from dataclasses import dataclass

NAME = r"[A-Za-z0-9_\x80-\xff]+"
VARIABLE = rf""":(?:{NAME}|'{NAME}'|"{NAME}"|\{{\?{NAME}\}})"""
ESCAPED_STRING = r"'(?:[^'\\]|\\.|'')*'"
LETTER = r"A-Za-z_\x80-\xff"


def token_pattern(string: str) -> re.Pattern[str]:
    return re.compile(
        rf"""(?P<blank>[ \t\r\n\f]+|--[^\n]*)
        |(?P<comment>/\*)
        |(?P<quoted>[eE]{ESCAPED_STRING}|[uU]&'[^']*'|{string}|"[^"]*"
            |(?P<tag>\$(?:[{LETTER}][{LETTER}0-9]*)?\$).*?(?P=tag))
        |(?P<word>[{LETTER}][{LETTER}0-9$]*)
        |(?P<escaped>\\[;:])
        |(?P<command>\\[^\s\\]*)
        |(?P<variable>{VARIABLE})
        |(?P<other>::|.)""",
        re.VERBOSE | re.DOTALL,
    )


TOKENS = {True: token_pattern("'[^']*'"), False: token_pattern(ESCAPED_STRING)}
COMMENT_MARK = re.compile(r"/\*|\*/|\Z")
ARGUMENT_PIECE = re.compile(rf"""'(?:[^'\\\n]|\\.|'')*'|"[^"\n]*"|{VARIABLE}|[^\s\\]""")
ARGUMENT = re.compile(rf"[ \t]*((?:{ARGUMENT_PIECE.pattern})+)")
COPY_END = re.compile(r"^\\\.\r?(?:\n|\Z)|\Z", re.MULTILINE)
SQL_LINE = re.compile(r"^[A-Za-z].*;[ \t]*(--.*)?$", re.MULTILINE)
ROUTINE = re.compile(r"create (or replace )?(function|procedure)\b")
WHOLE_LINE_COMMANDS = {"copy", "sf", "sf+", "sv", "sv+", "ef", "ev", "h", "!"}


@dataclass
class Statement:
    line: int
    sql: str
    # Whether it has ORDER BY outside all parentheses.
    ordered: bool


@dataclass
class Command:
    line: int
    name: str
    arguments: list[str]


def literal(value: str) -> str:
    quoted = "'" + value.replace("'", "''").replace("\\", "\\\\") + "'"
    return f" E{quoted}" if "\\" in value else quoted


def unquote(piece: str) -> str:
    escapes = {"n": "\n", "t": "\t", "r": "\r"}
    return re.sub(r"''|\\(.)", lambda m: escapes.get(m[1], m[1]) if m[1] else "'", piece[1:-1])


class Script:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.line = text, 0, 1
        self.variables: dict[str, str] = {}
        self.standard_strings = True
        # False inside a branch of \if that is not taken.
        self.active = True
        self.discard()

    def discard(self) -> None:
        self.pieces: list[str] = []
        self.outer_words: list[str] = []
        self.parentheses = self.blocks = self.first_line = 0

    def take(self) -> Statement | None:
        """Empties the buffer, which holds what has been read of a statement."""
        ordered = " order by " in " ".join(["", *self.outer_words, ""])
        statement = Statement(self.first_line, "".join(self.pieces).rstrip(), ordered)
        self.discard()
        return statement if statement.sql else None

    def advance(self, end: int) -> str:
        passed = self.text[self.at : end]
        self.at, self.line = end, self.line + passed.count("\n")
        return passed

    def next(self) -> Statement | Command | None:
        while token := TOKENS[self.standard_strings].match(self.text, self.at):
            kind, line = token.lastgroup, self.line
            piece = self.advance(self.comment_end() if kind == "comment" else token.end())
            if kind == "command":
                return Command(line, piece[1:], self.arguments(piece[1:]))
            if not self.active or (kind in ("blank", "comment") and not self.pieces):
                continue
            if kind == "variable":
                value = self.value(piece)
                if piece[1:] in self.variables and piece not in value:
                    # A value is read like the script itself, and can hold whole statements.
                    self.text, self.at = value + self.text[self.at :], 0
                    self.line -= value.count("\n")
                    continue
                piece = value
            self.first_line = self.first_line or line
            self.pieces.append(piece[1:] if kind == "escaped" else piece)
            if kind == "word" and not self.parentheses:
                self.note_word(piece.lower())
            elif piece in ("(", ")"):
                self.parentheses = max(0, self.parentheses + (1 if piece == "(" else -1))
            elif piece == ";" and not self.parentheses and not self.blocks:
                return self.take()
        return self.take()

    def note_word(self, word: str) -> None:
        """A semicolon does not end a routine between BEGIN ATOMIC and END."""
        self.outer_words.append(word)
        if word in ("begin", "case", "end") and ROUTINE.match(" ".join(self.outer_words[:4])):
            if word == "end":
                self.blocks = max(0, self.blocks - 1)
            elif word == "begin" or self.blocks:
                self.blocks += 1

    def comment_end(self) -> int:
        depth = 0
        for mark in COMMENT_MARK.finditer(self.text, self.at):
            depth += 1 if mark[0] == "/*" else -1
            if depth == 0:
                return mark.end()
        return len(self.text)

    def value(self, reference: str) -> str:
        value = self.variables.get(reference.strip(":'\"{?}"))
        if reference[1] == "{":
            return "FALSE" if value is None else "TRUE"
        if value is None:
            return reference
        if reference[1] == '"':
            return '"' + value.replace('"', '""') + '"'
        return literal(value) if reference[1] == "'" else value

    def line_end(self) -> int:
        end = self.text.find("\n", self.at)
        return len(self.text) if end < 0 else end

    def arguments(self, command: str) -> list[str]:
        if command in WHOLE_LINE_COMMANDS:
            return [self.advance(self.line_end()).strip()]
        arguments = []
        while argument := ARGUMENT.match(self.text, self.at):
            self.advance(argument.end())
            arguments.append("".join(map(self.expand, ARGUMENT_PIECE.findall(argument[1]))))
        rest = self.text[self.at : self.line_end()]
        if rest.lstrip().startswith("\\\\"):
            self.advance(self.at + rest.index("\\\\") + 2)
        return arguments

    def expand(self, piece: str) -> str:
        if len(piece) == 1 or piece[0] == '"':
            return piece
        return unquote(piece) if piece[0] == "'" else self.value(piece)

    def copy_bounds(self) -> tuple[int, int, int]:
        """The start of the data on the next lines, its end, and the end of its marker."""
        start = min(self.line_end() + 1, len(self.text))
        marker = COPY_END.search(self.text, start)
        assert marker is not None
        return start, marker.start(), marker.end()

    def copy_data(self) -> str:
        start, end, after = self.copy_bounds()
        data, rest = self.text[start:end], self.text[self.at : start]
        self.advance(after)
        if rest.strip():
            self.text, self.at, self.line = rest + self.text[self.at :], 0, self.line - 1
        return data

    def skip_copy_data(self) -> None:
        """After a COPY that was refused: one that is meant to fail may have no data."""
        start, end, after = self.copy_bounds()
        if after > end and not SQL_LINE.search(self.text, start, end):
            self.copy_data()
