"""Which weight a catalog gets: the user's, a survey's, a plain column, or 1."""

import re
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

    def formula(self, randoms: bool) -> str:
        return self.randoms if randoms else self.data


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
    table: Table, companion: Table | None, options: Options, remarks: Remarks
) -> tuple[str, str]:
    """The weight expression, and the reason for it."""
    flag = options.flag("weight")
    if options.weight is not None:
        return options.weight, "as given"
    if options.survey:
        return _preset(table, options.survey, options, remarks), f"--survey {options.survey}"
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


def _names(table: Table) -> set[str]:
    return set(patchy_names(table, None) or (column.name.upper() for column in table.columns))


def _named_like(table: Table, survey: str) -> bool:
    return bool(re.match(SURVEYS[survey].file_names, table.label, re.IGNORECASE))


def _matches(table: Table, survey: str, *, randoms: bool) -> bool:
    names = _names(table)
    if survey == "boss" and randoms:
        return set(filter(is_weight_like, names)) == {"WEIGHT_FKP"}
    return set(re.findall(r"[A-Z_]+", SURVEYS[survey].formula(randoms))) <= names


def _preset(table: Table, survey: str, options: Options, remarks: Remarks) -> str:
    randoms = options.randoms
    if survey == "boss" and not randoms and _matches(table, survey, randoms=True):
        if not table.label.lower().startswith("random"):
            raise ConkerError(
                f"{table.label}: has WEIGHT_FKP but no {', '.join(sorted(_COMPLETENESS))}, which "
                "--survey boss needs of galaxies.\nIf these are randoms, pass them as --randoms "
                f"(randoms=True in read_catalog). Otherwise use {options.flag('weight')}."
            )
        randoms = True
    elif survey == "boss" and _matches(table, "eboss", randoms=True):
        called_randoms = table.label.lower().startswith("random")
        if randoms or called_randoms or _named_like(table, "eboss"):
            remarks.warnings.append(
                "this looks like an eBOSS file, yet gets BOSS weights. Did you mean --survey eboss?"
            )
    return SURVEYS[survey].formula(randoms)


def _recognise(table: Table, companion: Table | None, options: Options) -> tuple[str, str] | None:
    randoms = options.randoms
    found = [name for name in SURVEYS if _matches(table, name, randoms=randoms)]
    if companion is not None:
        found = [name for name in found if _matches(companion, name, randoms=not randoms)]
    elif not found and _matches(table, "boss", randoms=True):
        # read_catalog is often given randoms without being told so.
        return SURVEYS["boss"].randoms, "the columns match BOSS randoms"
    if len(found) == 1:
        return SURVEYS[found[0]].formula(randoms), f"the columns match survey {found[0]}"
    if len(named := [name for name in found if _named_like(table, name)]) == 1:
        return SURVEYS[named[0]].formula(randoms), f"the name and columns match survey {named[0]}"
    if found:
        raise SeveralSurveys(
            f"{table.label}: the weight columns fit {' and '.join(found)}, whose formulas differ.\n"
            f"Choose with {options.flag('survey')}, or give {options.flag('weight')}."
        )
    return None
