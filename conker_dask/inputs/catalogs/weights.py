"""Which weight a catalog gets: the user's, a survey's, a plain column, or 1."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from conker_dask.errors import ConkerError
from conker_dask.inputs.catalogs.names import is_weight_like, plays
from conker_dask.inputs.catalogs.options import Options, Remarks
from conker_dask.inputs.table import Table


class SeveralSurveys(ConkerError):
    """The columns fit more than one survey. With its randoms, a catalog may fit only one."""


@dataclass(frozen=True)
class Survey:
    data: str
    randoms: str
    file_names: str

    def formula(self, names: Collection[str], randoms: bool) -> str:
        if self.data == _EBOSS and _COMBINED in names:
            return f"WEIGHT_FKP * {_COMBINED}"
        return self.randoms if randoms else self.data


_COMBINED = "WEIGHT_ALL_NOFKP"  # of LRGpCMASS, whose rows come from both BOSS and eBOSS
_EBOSS = "WEIGHT_FKP * WEIGHT_SYSTOT * WEIGHT_CP * WEIGHT_NOZ"
_PATCHY = "VETO * FIBER_COLLISION / (1 + 10000 * NBAR)"
_PATCHY_COLUMNS = ["RA", "DEC", "Z", "MSTAR", "NBAR", "BIAS", "VETO", "FIBER_COLLISION"]
_COMPLETENESS = {"WEIGHT_SYSTOT", "WEIGHT_CP", "WEIGHT_NOZ"}
SURVEYS = {
    "boss": Survey(
        "WEIGHT_FKP * WEIGHT_SYSTOT * (WEIGHT_CP + WEIGHT_NOZ - 1)",
        "WEIGHT_FKP",
        r"(galaxy|random\d)_DR1\dv",
    ),
    "eboss": Survey(_EBOSS, _EBOSS, r"eBOSS_|EZmock"),
    "desi": Survey("WEIGHT * WEIGHT_FKP", "WEIGHT * WEIGHT_FKP", r".*_clustering\.(dat|ran)\."),
    "patchy": Survey(_PATCHY, _PATCHY, r"Patchy-Mocks"),
}


def patchy_names(table: Table, survey: str | None) -> list[str] | None:
    """The names of the columns, if this is a Patchy file: those have no header."""
    if not table.unnamed or not (survey == "patchy" or _named_like(table, "patchy")):
        return None
    if len(table.columns) in (7, 8):
        return [name for name in _PATCHY_COLUMNS if name != "MSTAR" or len(table.columns) == 8]
    if survey == "patchy":
        raise ConkerError(
            f"{table.label}: has {len(table.columns)} columns, but Patchy mocks have 8 and their "
            "randoms 7.\nLeave out --survey patchy and give the weight as an expression."
        )
    return None


def choose_weight(
    table: Table, companion: Collection[str] | None, options: Options, remarks: Remarks
) -> tuple[str, str]:
    """The weight, and the reason for it. `companion` holds the other catalog's `weight_columns`."""
    flag = options.flag("weight")
    if options.weight is not None:
        return options.weight, "as given"
    if options.survey:
        why = f"{options.flag('survey')} {options.survey}"
        return _preset(table, options.survey, options, remarks), why
    if recognised := _recognise(table, companion, options):
        return recognised
    like = [column.name for column in table.columns if is_weight_like(column.name)]
    plain = [c.name for c in table.columns if plays(c.name, "weight") and not c.size]
    chosen = plain[0] if len(plain) == 1 else "1"
    unused = [name for name in like if name != chosen]
    if patchy_names(table, None):
        unused = ["VETO", "FIBER_COLLISION"]
    elif table.unnamed and len(table.columns) == 4 and options.columns is None:
        unused = [table.columns[3].name]
    if unused:
        remarks.warnings.append(
            f"using weight {chosen}, and leaving {', '.join(unused)} unused.\n"
            f"Choose with {flag} (a column, an expression, or 1) or {options.flag('survey')}."
        )
    return chosen, "no weight given" if chosen == "1" else "the plain weight column"


def weight_columns(table: Table) -> set[str]:
    """The names, in capitals, by which a survey is recognised."""
    names = patchy_names(table, None) or [column.name.upper() for column in table.columns]
    return {name for name in names if is_weight_like(name) or name in _columns_of(_PATCHY)}


def _named_like(table: Table, survey: str) -> bool:
    return bool(re.match(SURVEYS[survey].file_names, table.label, re.IGNORECASE))


def _columns_of(formula: str) -> set[str]:
    return set(re.findall(r"[A-Z_]+", formula))


def _matches(names: Collection[str], survey: str, *, randoms: bool) -> bool:
    if survey == "boss" and randoms:
        return set(filter(is_weight_like, names)) == {"WEIGHT_FKP"}
    if survey == "boss" and _COMBINED in names:
        return False
    return _columns_of(SURVEYS[survey].formula(names, randoms)) <= set(names)


def _preset(table: Table, survey: str, options: Options, remarks: Remarks) -> str:
    names, randoms, flag = weight_columns(table), options.randoms, options.flag("survey")
    called_randoms = table.label.lower().startswith("random")
    if survey == "boss" and not randoms and _matches(names, survey, randoms=True):
        if not called_randoms:
            raise ConkerError(
                f"{table.label}: has WEIGHT_FKP but no {', '.join(sorted(_COMPLETENESS))}, which "
                f"{flag} boss needs of galaxies.\nIf these are randoms, pass them as --randoms "
                f"(randoms=True in read_catalog). Otherwise use {options.flag('weight')}."
            )
        randoms = True
    hinted = randoms or called_randoms or _COMBINED in names or _named_like(table, "eboss")
    if survey == "boss" and hinted and _matches(names, "eboss", randoms=True):
        remarks.warnings.append(
            f"this looks like an eBOSS file, yet gets BOSS weights. Did you mean {flag} eboss?"
        )
    return SURVEYS[survey].formula(names, randoms)


def _recognise(
    table: Table, companion: Collection[str] | None, options: Options
) -> tuple[str, str] | None:
    names, randoms = weight_columns(table), options.randoms
    found = [name for name in SURVEYS if _matches(names, name, randoms=randoms)]
    if companion is not None:
        found = [name for name in found if _matches(companion, name, randoms=not randoms)]
    elif not found and _matches(names, "boss", randoms=True):
        # read_catalog is often given randoms without being told so.
        return SURVEYS["boss"].randoms, "the columns match BOSS randoms"
    named = [name for name in found if _named_like(table, name)]
    for chosen, evidence in ((found, "columns"), (named, "name and columns")):
        if len(chosen) == 1:
            formula = SURVEYS[chosen[0]].formula(names, randoms)
            return formula, f"the {evidence} match survey {chosen[0]}"
    if found:
        raise SeveralSurveys(
            f"{table.label}: the weight columns fit {' and '.join(found)}, whose formulas differ.\n"
            f"Choose with {options.flag('survey')}, or give {options.flag('weight')}."
        )
    return None
