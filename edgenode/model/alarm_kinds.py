"""A headline for each kind of alarm. A site tells the hubs above only the kind, which can name no patient."""

from edgenode.model.message import N_, Message

_DAMAGED = N_("Stored images are damaged")
_HEADLINES = {
    "silent": N_("A site has gone silent"),
    "disk": N_("The disk is nearly full"),
    "critical": N_("A critical result is not acknowledged"),
    "lost": _DAMAGED,
    "unreachable": N_("Some images are on no linked computer"),
    "clone": N_("Two computers use one name"),
    "lost-records": _DAMAGED,
    "damaged": _DAMAGED,
    "database": N_("A database needs repair"),
    "couchdb": N_("CouchDB is not answering"),
    "joining": N_("This site is not linked to its hub yet"),
    "refused": N_("Not everything is getting through"),
    "backlog": N_("Studies have waited over a day to be sent"),
    "overdue": N_("Waiting too long for a report"),
    "filling": N_("The disk will be full within two weeks"),
    "budget": N_("The month's data allowance is used up"),
    "alerts": N_("Alerts are not getting through"),
    "backup": N_("The backup needs attention"),
    "upgrade": N_("A new release could not be installed"),
    "settings": N_("The settings file has a mistake"),
    "legal-hold": N_("A study under legal hold was erased"),
    "retention": N_("Retention has paused"),
    "verify": N_("A comparison of archives needs attention"),
    "clock": N_("The clock is wrong"),
}
_OTHER = N_("Something needs your administrator")
_RANKS = {kind: rank for rank, kind in enumerate(_HEADLINES)}


def kind_of(key: str) -> str:
    return key.partition(":")[0]


def headline(key: str) -> Message:
    return Message(_HEADLINES.get(kind_of(key), _OTHER))


def rank(kind: str) -> int:
    """Lower is worse."""
    return _RANKS.get(kind, len(_RANKS))
