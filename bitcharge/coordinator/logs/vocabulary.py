"""What the name of a log's column says about it, in the languages of Europe.

Patterns match a name's folded words. Most match inside a word too, since many of these
languages join words, and a name in capitals shows no joints.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from bitcharge.tables.text import words
from bitcharge.tables.times import duration_unit


def _any(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns))


_UNPLUGGED = _any(
    r"depart|dis ?connect|unplug|plug(ged)? ?(out|off)|leav|\bleft\b|\bexit|check ?out",
    r"abfahrt|abreise|a(b|us)(ge)?steck|getrennt|trenn",
    r"deconne|debranch|sortie|vertrek|ontkoppel|afgekoppel|losgekoppel|uitgeplug",
    r"salida|desconex|partenza|disconness|scolleg|uscita|saida|partida",
    r"avreise|avgang|afgang|afrejse|avresa|frakobl|frankoppl|urkoppl|utkobl|lahto|odjazd|odjezd",
)
_PLUGGED = _any(
    r"arriv|connect(?!or)|plug(ged)? ?(in|on)|\bentry|check ?in",
    r"ankunft|anreise|(an|ein)(ge)?steck|verbunden|connexion|branchement|entree",
    r"aankomst|aangesloten|gekoppeld|ingeplug|llegada|conexi?[oa]|entrada|chegada",
    r"connession|collegament|ingresso|ankomst|tilkobl|tilslut|inkoppl|anslut|saapum|pr[zi]+je?a?zd",
)
_END = _any(
    r"\bend|(?<!week)end(e|ed|et)?\b|end(time|date|zeit|dat)|stop|finish|\bdone|complet|closed",
    r"\b(to|until|till?|out|bis|tot|au|fin|fine|fim|final|hasta)\b|eind|termin|finaliz",
    r"(fecha|hora|date|heure)fin|(data|ora)fine|(?<!til)(?<!an)slut|ferdig|lop(pu|etus)|paatty",
    r"koniec|zakoncz|konec|ukonc|\bvege|befejez|sfarsit|конец|оконча|ληξη",
)
_START = _any(
    r"start|begin|begonnen|\bcreated|opened|anfang|debut|commence|aanvang|inici|inizi|comienzo",
    r"\b(from|since|in|von|ab|van|vanaf|du|desde|fra|fran)\b",
    r"pabegynd|paborj|\balk[uoa]|aloitus|poczat|rozpocz|zacatek|zahaj|kezd|inceput|начал|εναρξη",
)
_CHARGING = _any(r"charg|\blad|laad|carga|carica|energy|power|active")
_WHOLE_STAY = _any(r"total|gesamt|totaal|session|sessie|sesion|park|stay|dwell|stand|transa")
_EXPECTED = _any(
    r"estim|\best (dep|end)|expect|plan|request|schedul|desired|target|wanted|needed",
    r"stated|declared|voraussicht|geschatz|geschaetz|wunsch|wuensch|angefordert|erwartet",
    r"prevu|demande|souhait|verwacht|gevraagd|gewenst|geschat|previst|solicit|stimat|richiest",
    r"forvent|forvant|onsk|beregn|arvio",
)
_DEADLINE = _any(r"\betd\b|deadline|ready by")
_OF_THE_RECORD = _any(r"created|closed|complet")
_BOOKKEEPING = _any(
    r"modif|updat|export|invoice|billing|payment|paid|reserv|book|rechnung|factu|idle|sync"
)
_SURELY_DURATION = _any(
    r"durat|durac|duree|duur|dauer|varighe|\bkesto|trwania|trvani|elapsed|dwell|length",
    r"\bin (h|hours|min\w*|s|sec\w*|std|stunden|uren)\b",
)
_DURATION = _any(
    _SURELY_DURATION.pattern,
    r"(total|park\w*|connect\w*|plug\w*( in)?|charg\w*|session) ?(time|hours|hrs|min)",
    r"time (connected|plugged|parked)|(lade|stand|park)zeit|(laad|ladd?e?)tij?d",
    r"\b(stay|temps|tiempo|tempo)\b",
)
_ENERGY = _any(
    r"kwh|\bm?wh\b|energ|consum|consom|verbrauch|verbruik|forbru[kg]|kulutus|zuzycie|spotreba",
    r"lademenge|strommenge|geladen|\bvolume|\bladd?[ea]t\b|\busage|delivered|энерг|ενεργ",
)
_DELIVERED = _any(
    r"deliver|dispens|supplied|actual|charged|added|consum|consom|geliefert|geladen|abgegeben",
    r"verbrauch|delivre|livree|fournie|geleverd|verbruik|entregad|suministr|erogat|lever[te]",
)
_PART_OF_ENERGY = _any(
    r"solar|\bpv\b|green|grid|netz|peak|\b[hn]t\b|\bh[pc]\b|sonne|\bl[123]\b|phase|export|discharg",
    r"reactive|\b(max|min|avg|mean|average)\b|remaining|cumul|lifetime|billed|tarif|share|anteil",
)
_NOT_ENERGY = _any(
    r"\b(per|pro|par) (?!ses)|price|cost|\bfees?\b",
    r"preis|kost|prix|cout|prijs|precio|prezzo|\bpris|hinta",
    r"\b(eur|usd|gbp|chf|[nsd][oek]k|ct|kw|w|id|soc|km|kg)\b|%|capacit|kapazit|battery|saving|co2",
    r"\b(time|duration)\b|\bodo|percent|prozent|\bpct\b",
)
_METER = _any(
    r"meter|reading|register|zahler|zaehler|\bindex|compteur|contador|lectura|contatore|lettura",
    r"ma[lt]+[ea]r|\bvalue|\bodo",
)
_PLACE = _any(
    r"station|charger|charge ?(point|box)|\bcp\b|evse|garage|wallbox|lade(punkt|saule|r)|borne",
    r"laadp[au]|cargador|colonnina|\bspace|\bbay|stellplatz|\bspot",
)
_TIME_IN_A_STATE = _any(r"\btime (spent )?in (\w+ )*(state|status|mode|use|queue|fault\w*|error)\b")
_MONEY = _any(r"price|cost|\bfees?\b|revenue|preis|kost|prix|prijs|\b(eur|usd|gbp|chf)\b")
ZONE = _any(r"time ?zone|\btz\b|zeitzone|fuseau|tijdzone|zona horaria|fuso|tids?s[zo]+ne|offset")
_UTC = _any(r"\b(utc|gmt)|utc\b")
TOTAL_ROW = _any(r"^(grand |sub)?(total[e]?s?|totaal|totalt|sum|summ[ae]|somme|gesamt\w*|i alt)\b")

PLUGGED_IN_RANK, WHOLE_STAY_RANK = 3, 2


class Meaning(NamedTuple):
    role: str
    rank: int
    """Of several columns for one role, the highest wins. Below 0 it is only a stand-in."""


@lru_cache(maxsize=4096)
def time_meaning(name: str) -> Meaning | None:
    """For a column of dates or times: arrival, departure or estimated."""
    text = words(name)
    if _METER.search(text) or _SURELY_DURATION.search(text):
        return None
    if _UNPLUGGED.search(text) or _END.search(text) or _DEADLINE.search(text):
        role = "departure"
    elif _PLUGGED.search(text) or _START.search(text):
        role = "arrival"
    else:
        return None
    # A car stays plugged in after it is full, and it is the stay that can be scheduled.
    if _UNPLUGGED.search(text) or _PLUGGED.search(text):
        rank = 6
    else:
        rank = 2 if _CHARGING.search(text) or _OF_THE_RECORD.search(text) else 4
    if _EXPECTED.search(text) or _DEADLINE.search(text):
        return Meaning("estimated", rank) if role == "departure" else Meaning(role, -1)
    return None if _BOOKKEEPING.search(text) else Meaning(role, rank - bool(_UTC.search(text)))


def is_end_of_charging(name: str) -> bool:
    text = words(name)
    return bool(_CHARGING.search(text)) and not (_UNPLUGGED.search(text) or _PLUGGED.search(text))


def is_bookkeeping(name: str) -> bool:
    return _BOOKKEEPING.search(words(name)) is not None


def is_idle(name: str) -> bool:
    return re.search(r"idle|inacti|block|leerlauf", words(name)) is not None


def has_unit_of_time(name: str) -> bool:
    return re.search(r"[(\[](h|min|s)[)\]]$", name) is not None and not is_bookkeeping(name)


def is_amount(name: str, holds_numbers: bool) -> bool:
    """Whether the column measures something, though `0.25` or `1:30` could be a time of day."""
    text = words(name)
    if _TIME_IN_A_STATE.search(text):
        return True
    if not holds_numbers:
        return False
    in_brackets = re.search(r"[(\[](\w+)[)\]]$", name)
    has_unit = in_brackets is not None and duration_unit(in_brackets[1].lower()) is not None
    return has_unit or _MONEY.search(text) is not None


def duration_rank(name: str) -> int | None:
    text = words(name)
    if not _DURATION.search(text) or _EXPECTED.search(text) or _BOOKKEEPING.search(text):
        return None
    is_moment = _UNPLUGGED.search(text) or _END.search(text) or re.search("start|ini[cz]i", text)
    if is_moment and not _SURELY_DURATION.search(text):
        return None
    if _PLUGGED.search(text) or "plug" in text:
        return PLUGGED_IN_RANK
    if _CHARGING.search(text):
        return 0 if _WHOLE_STAY.search(text) else -1
    return WHOLE_STAY_RANK if _WHOLE_STAY.search(text) else 1


def unit_of_duration(name: str) -> str | None:
    text = words(name)
    units = [unit for word in text.split() if (unit := duration_unit(word)) and word not in "dtju"]
    glued = re.search(r"(hours|hrs|minutes|mins|seconds|secs)$", text)
    return next(reversed(units), duration_unit(glued[0]) if glued else None)


def is_not_energy(name: str) -> bool:
    return bool(_NOT_ENERGY.search(words(name)) or re.search(r"[€$£]|/ ?kwh", name.lower()))


@lru_cache(maxsize=4096)
def energy_meaning(name: str) -> Meaning | None:
    """For a column of numbers: energy, or the meter's reading at the start or the end."""
    text = words(name)
    if is_not_energy(name):
        return None
    if _METER.search(text) or _ENERGY.search(text):
        # "Energy in kWh" is no reading at the start.
        edge = re.sub(r"\b(in|from|to|out|van|von|du|au|tot)\b", "", text)
        if _END.search(edge):
            return Meaning("meter end", 0)
        if _START.search(edge) or "initial" in edge:
            return Meaning("meter start", 0)
    if not _ENERGY.search(text):
        return None
    if _EXPECTED.search(text) or _PART_OF_ENERGY.search(text):
        return Meaning("energy", -1)
    if _METER.search(text) and not _DELIVERED.search(text):
        return Meaning("energy", -2)
    says_energy = re.search(r"wh\b|kwh|energ", text) is not None
    is_whole = _DELIVERED.search(text) or _WHOLE_STAY.search(text)
    return Meaning("energy", 2 * says_energy + bool(is_whole))


def is_other_energy(name: str) -> bool:
    """Named as a reading, a request or the like."""
    meaning = energy_meaning(name)
    return meaning is not None and (meaning.role != "energy" or meaning.rank < 0)


def energy_unit(name: str) -> str | None:
    found = re.search(r"kwh|\bm?wh\b|wh$", words(name))
    return found[0] if found else None


def is_requested(name: str) -> bool:
    text = words(name)
    return bool(_EXPECTED.search(text) and _ENERGY.search(text) and not is_not_energy(name))


def is_place(name: str) -> bool:
    return _PLACE.search(words(name)) is not None


def header_score(cells: Sequence[str]) -> int:
    """How many of a log's roles these cells name."""
    meanings = [meaning(cell) for cell in cells for meaning in (time_meaning, energy_meaning)]
    roles = {meaning.role for meaning in meanings if meaning}
    return len(roles) + any(duration_rank(cell) is not None for cell in cells)
