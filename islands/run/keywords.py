"""Keywords that `minimize` does not take, and what was probably meant."""

import difflib
from collections.abc import Collection, Iterable

from islands.support import checks
from islands.support.errors import SettingsError

# What other optimizers call our settings, without underscores, where spelling would suggest nothing or the wrong one.
SYNONYMS = {
    **dict.fromkeys(("integer", "integers"), "integrality"),
    **dict.fromkeys(("popsize", "population", "populationsize"), "island_size"),
    **dict.fromkeys(("maxiter", "generations", "ngen"), "max_generations"),
    **dict.fromkeys(("budget", "maxfev", "maxfevals", "maxnfev", "ntrials", "ncalls"), "max_evals"),
    **dict.fromkeys(("maximise", "direction", "sense"), "maximize"),
    **dict.fromkeys(("strategy", "f", "cr"), "algorithm"),
    **dict.fromkeys(("njobs", "processes", "cores"), "workers"),
    **dict.fromkeys(("timeout", "timelimit"), "max_time"),
    **dict.fromkeys(("rng", "randomstate"), "seed"),
    **dict.fromkeys(("verbose", "disp"), "progress"),
    **dict.fromkeys(("p0", "guess"), "x0"),
}
_OF_MINIMIZE = ("workers", "cluster", "checkpoint")
_OF_SCIPY = {
    "func": "the objective is called fun",
    "maxiter": "use max_evals, or max_generations",
    "maxfev": "use max_evals",
    "maxfun": "use max_evals",
    "popsize": "use island_size, which is a count and not a multiple of the number of variables",
    "strategy": "use algorithm=islands.DE('best/1/bin') or the like",
    "mutation": "use algorithm=islands.DE(F=...)",
    "recombination": "use algorithm=islands.DE(CR=...)",
    "updating": "use algorithm=islands.DE(updating='steady-state') or 'generational'",
    "tol": "use f_tol, or leave it out: the default stops once more search no longer helps",
    "atol": "use f_tol",
    "rng": "use seed",
    "disp": "use progress",
    "init": "use x0, which takes several points",
    "polish": "leave it out: the default algorithm polishes by itself",
    "method": "use algorithm, or leave it out",
    "jac": "leave it out: no derivatives are needed",
    "hess": "leave it out: no derivatives are needed",
    "options": "give each as a keyword of its own, such as max_evals",
}


class UnknownKeywordError(SettingsError, TypeError):
    """A TypeError too, as Python's own is."""


def refuse_unknown(keywords: Iterable[str], known: Collection[str]) -> None:
    """Raise for the first of `keywords` that is not `known`, and say what was probably meant."""
    for name in keywords:
        if name in known:
            continue
        if name in _OF_SCIPY:
            raise UnknownKeywordError(
                f"{name} is SciPy's keyword; here, {_OF_SCIPY[name]}. islands.scipy.differential_evolution takes"
                " the arguments of SciPy's function as they are",
                name,
            )
        meant = SYNONYMS.get(name.lower().replace("_", "")) or _closest(name, [*known, *_OF_MINIMIZE])
        advice = f"did you mean {meant!r}?" if meant else checks.suggestion(name, sorted(set(known)))
        if meant in _OF_MINIMIZE and meant not in known:
            elsewhere = f"{meant} is for minimize; a submitted job runs and is saved on the broker's side"
            if meant == name:
                raise SettingsError(elsewhere, name)
            advice += f" But {elsewhere}"
        raise UnknownKeywordError(f"unknown setting {name!r}; {advice}", name)


def _closest(name: str, known: Collection[str]) -> str | None:
    return next(iter(difflib.get_close_matches(name.lower(), known, n=1)), None)
