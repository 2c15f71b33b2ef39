"""The search term `CaseState=critical`. It is about no attribute, so it narrows the studies to look at."""

import re
from dataclasses import replace

from edgenode.index.search.query import Query
from edgenode.model.case import State
from edgenode.model.errors import BadCall
from edgenode.storage.batches import LISTED, listed
from edgenode.storage.sqlite import Connection

# Quoted text is matched too, so that a term inside it is left alone.
_TERM = re.compile(r'"[^"]*"|(?<!\S)CaseState\s*(?P<operator>!=|==?)\s*(?P<states>\S*)', re.IGNORECASE)


def without_case_terms(search: str) -> str:
    return _TERM.sub(lambda term: "" if term["operator"] else term[0], search)


def narrowed(db: Connection, query: Query) -> Query:
    """The query without its terms on the case, and limited to the studies for which they hold."""
    terms = [term for term in _TERM.finditer(query.search) if term["operator"]]
    if not terms:
        return query
    states = every = {state.value for state in State}
    for term in terms:
        named = set(re.split(r"[\\,]", term["states"].strip("\"'").lower()))
        if not named <= every:
            raise BadCall("{name} takes {what}.", name="CaseState", what=", ".join(State))
        states = states - named if term["operator"] == "!=" else states & named
    sql = f"""SELECT key FROM cases c JOIN studies s ON s.id = c.study
              WHERE state IN {LISTED} AND (needed OR state NOT IN ('sending', 'unassigned', 'waiting'))"""
    keys = {row[0] for row in db.execute(sql, (listed(states),))}
    rest = without_case_terms(query.search)
    return replace(query, search=rest, studies=keys if query.studies is None else keys & set(query.studies))
