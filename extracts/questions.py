"""Report all that a file leaves open in one refusal, so that its user need not run once for each answer."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from ..actuarial.errors import InputError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

MOST_SHOWN = 12
_PLACE = re.compile(r"^.*?: ")


class OpenQuestionsError(InputError):
    """Several refusals as one. Each of `questions` names its own place, cause and fix."""

    def __init__(self, questions: list[str]) -> None:
        self.questions = questions
        lines = [f"{len(questions)} things need to be settled."]
        lines += [f"{number}. {text}" for number, text in enumerate(questions[:MOST_SHOWN], 1)]
        if len(questions) > MOST_SHOWN:
            lines.append(f"{len(questions) - MOST_SHOWN} more are not shown.")
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[type[OpenQuestionsError], tuple[list[str]]]:
        return type(self), (self.questions,)


def questions_of(error: InputError) -> list[str]:
    return error.questions if isinstance(error, OpenQuestionsError) else [str(error)]


class Questions:
    """Collects the refusals of readings that do not depend on each other.

    questions = Questions()
    with questions.collecting():
        born = dates(table, "DOB")
    with questions.collecting():
        sex = sexes(table, "Sex")
    questions.refuse()
    """

    def __init__(self) -> None:
        self._by_cause: dict[str, str] = {}

    def add(self, question: str) -> None:
        """Files of one layout raise the same question in different places. It is asked of the first."""
        self._by_cause.setdefault(_PLACE.sub("", question), question)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for question in questions_of(error):
                self.add(question)

    def refuse(self) -> None:
        """Raise whatever is open. A single question keeps its own wording."""
        questions = list(self._by_cause.values())
        if len(questions) == 1:
            raise InputError(questions[0])
        if questions:
            raise OpenQuestionsError(questions)


def read_each(read: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """Read every item, such as a column or a file, and then refuse all that could not be read."""
    questions = Questions()
    answers = []
    for item in items:
        with questions.collecting():
            answers.append(read(item))
    questions.refuse()
    return answers
