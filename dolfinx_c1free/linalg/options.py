"""A user's PETSc and SLEPc options: each means what its library says, or is named to the user."""

import cmath
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_c1free.errors import C1FreeError, warn
from dolfinx_c1free.linalg.runtime import options_set

EIGEN_OPTIONS = ("eps_", "st_", "bv_", "ds_", "rg_")
OWN_TEST = "would replace the solver's own test of convergence"
NO_BOUNDS = "bounds the unknowns, which are not the nodal values of u: put c1free.obstacle in bcs"
_NEAREST = "does not apply: `count` and `shift` choose the eigenvalues, by shift and invert"

# For each solver, the refused options by the starts of their names, each with the reason.
# "outer" is another code's KSP that has a C¹ solve as a block, and "block" the KSP of that block.
_REFUSED = {
    "ksp": {
        "ksp_diagonal_scale": "would scale A but not the constraints",
        "ksp_constant_null_space": "would change the problem",
        "ksp_use_explicittranspose": "is not needed for transposed solves",
        "ksp_convergence_test ksp_converged_maxits ksp_converged_neg ksp_min_it": OWN_TEST,
        "ksp_guess_ ksp_fischer_guess ksp_knoll": "needs a solver that starts from a guess",
        "ksp_monitor_true ksp_monitor_max ksp_monitor_range ksp_monitor_solution "
        "ksp_monitor_error ksp_monitor_singular ksp_monitor_dynamic ksp_view_final_residual "
        "ksp_view_eigen ksp_view_singular": "would describe A alone, without the constraints",
    },
    "snes": {
        "snes_vi_": NO_BOUNDS,
        "snes_mf snes_fd snes_npc npc_ snes_grid_sequence": "would take steps that are not C¹",
        "snes_convergence_test": OWN_TEST,
        "snes_ksp_ew snes_lag_preconditioner": "steers an inexact solve, but this one is direct",
        "snes_test_jacobian snes_compare_ snes_monitor_jacupdate": "needs an assembled Jacobian",
    },
    "eps": {
        "eps_largest_ eps_smallest_imag eps_target_imag eps_all eps_interval eps_threshold "
        "eps_conv_abs eps_conv_norm eps_two_sided eps_view_v eps_error_ "
        "rg_ st_ksp_ st_pc_": _NEAREST,
    },
    "ts": {
        "ts_max_time ts_final_time ts_exact_final_time ts_eval_times ts_time_span "
        "ts_run_steps": "would set where to stop, which `until` does",
        "ts_init_time": "would set the time, which the Constant t holds",
        "ts_atol ts_adapt_max_ignore ts_view_solution ts_monitor_solution ts_monitor_draw "
        "ts_monitor_lg ts_monitor_sp ts_monitor_hg ts_monitor_e ts_monitor_dmda ts_dmswarm "
        "ts_save_trajectory ts_trajectory": (
            "acts on the unknowns, which are not the nodal values of u"
        ),
        "ts_theta_endpoint ts_theta_initial_guess": (
            "is not supported: ts_type theta solves for the state within the step, from that at "
            "its start"
        ),
        "ts_adjoint ts_event ts_convergence ts_fd_color ts_rhs_ ts_use_splitrhs": (
            "needs a part of TS that TimeProblem does not run"
        ),
    },
    "outer": {
        "ksp_diagonal_scale": "would scale the block, but not the C¹ solve",
        "ksp_constant_null_space": "would remove a constant from the deflection",
    },
    "block": {"ksp_diagonal_scale": "would scale the block, but not the C¹ solve"},
}
# Likewise, those that only draw a warning. PETSc's own direct solves ignore them too.
_IGNORED = {
    "ksp": {
        "ksp_initial_guess_nonzero ksp_reuse_preconditioner ksp_pc_side ksp_norm_type "
        "ksp_lag_norm ksp_check_norm ksp_converged_use ksp_divtol": (
            "The solver is direct, with a few steps of refinement from zero"
        ),
    },
}


class SolverOptions(NamedTuple):
    """The user's choices for the linear solver."""

    penalty: float | None
    prefix: str
    petsc_options: Mapping[str, Any]

    @classmethod
    def of(cls, penalty: float | None, prefix: str | None, options: Any) -> "SolverOptions":
        """From the keywords of a problem."""
        if not isinstance(options, Mapping | None) or not isinstance(prefix, str | None):
            raise C1FreeError("petsc_options must be a dictionary, and its prefix a string.")
        options = {str(key).lstrip("-"): value for key, value in (options or {}).items()}
        prefix = "c1free_" if prefix is None else prefix
        if prefix and not re.fullmatch(r"[A-Za-z]\S*", prefix):
            raise C1FreeError(
                f"The options prefix is {prefix!r}. Start it with a letter and leave out spaces."
            )
        for key in options:
            if not re.fullmatch(r"\S+", key):
                raise C1FreeError(
                    f"{key!r} is not the name of a PETSc option. Give each name as a key and its "
                    "value as the value, as in {'ksp_rtol': 1e-8, 'ksp_monitor': None}."
                )
        return cls(penalty, prefix, options)

    def warn_of_foreign(self, starts: tuple[str, ...], caller: str) -> None:
        """Name those that are for a solver which this kind of problem does not have."""
        if names := sorted(key for key in self.petsc_options if key.startswith(starts)):
            warn(f"Nothing in {caller} reads these options: {', '.join(names)}. Leave them out.")

    def inherited(self, name: str, also: tuple[str, ...] = ()) -> "SolverOptions":
        """The options of a further solve, whose prefix ends in `name`.

        It shares the choice of direct solver and those in `also`, but no monitor or penalty.
        """
        given = {**PETSc.Options(self.prefix).getAll(), **self.petsc_options}
        starts = ("pc_", "mat_", "condensation_", "exact_constraints", *also)
        own = {key: value for key, value in given.items() if key.startswith(starts)}
        own |= {key.removeprefix(name): v for key, v in given.items() if key.startswith(name)}
        return SolverOptions(None, self.prefix + name, own)


class Options:
    """Options to put under a prefix, with a record of those that nothing has read."""

    def __init__(self, prefix: str, given: Mapping[str, Any]) -> None:
        self.prefix, self._given, self._unread = prefix, given, set(given)
        self._warned = False

    def starting(self, *starts: str) -> dict[str, Any]:
        """Those whose names start so, given or in PETSc's database, unless they are turned off."""
        merged = {**PETSc.Options(self.prefix or None).getAll(), **self._given}
        return {
            key: value
            for key, value in merged.items()
            if key.startswith(starts) and str(value).lower() not in ("false", "no", "off")
        }

    def flag(self, key: str) -> bool:
        """Whether an option of our own is on."""
        PETSc.Options(self.prefix or None).hasName(key)  # So that PETSc counts it as read.
        return key in self.switched_on([key])

    def get(self, key: str, default: Any) -> Any:
        """The value of one, given or in PETSc's database."""
        return self.starting(key).get(key, default)

    def items(self) -> Iterable[tuple[str, Any]]:
        """Those that were given."""
        return self._given.items()

    def check(self, solver: str) -> None:
        """Raise or warn of those that a solver would not honour. It is a key of `_REFUSED`."""
        if not self.starting(""):
            return
        for starts, reason in _REFUSED[solver].items():
            self.refuse(starts.split(), reason)
        for starts, reason in _IGNORED.get(solver, {}).items():
            if names := ", ".join(self.switched_on(starts.split())):
                warn(f"These options have no effect: {names}. {reason}. Leave them out.")

    def refuse(self, starts: Iterable[str], reason: str) -> None:
        """Raise if there is any whose name starts so. The reason follows its name."""
        for key in self.switched_on(starts):
            raise C1FreeError(f"The option {key} {reason}. Leave it out.")

    def switched_on(self, starts: Iterable[str]) -> list[str]:
        """The names of those that start so, and are neither turned off nor zero."""
        return [key for key, value in self.starting(*starts).items() if str(value) != "0"]

    @contextmanager
    def active(self) -> Iterator[None]:
        """Have them in PETSc's database for a while."""
        with options_set(self.prefix, self._given):
            yield
            # Older PETSc cannot tell, and then all count as read.
            used = getattr(PETSc.Options(), "used", lambda _: True)
            self._unread = {key for key in self._unread if not used(self.prefix + key)}

    def warn_of_unread(
        self, comm: MPI.Comm, among: tuple[str, ...] = ("",), unless: tuple[str, ...] = ()
    ) -> None:
        """Name those that went unread, of the names that start so. Collective; warns once."""
        if self._warned:
            return
        self._warned = True
        unread = sorted(comm.allreduce(self._unread, op=set.intersection))
        if names := [key for key in unread if key.startswith(among) and not key.startswith(unless)]:
            warn(
                f"Nothing read these options, so they had no effect: {', '.join(names)}. Check "
                f"their spelling, and give them without the prefix {self.prefix!r}."
            )


def check_ksp_options(prefix: str) -> None:
    """Refuse, or warn of, what the iterated penalty method would not honour."""
    options = Options(prefix, {})
    if options.get("pc_type", None) == "eisenstat":
        options.refuse(["pc_type"], "is eisenstat, but the method needs a direct solve")
    if options.get("ksp_norm_type", None) == "natural":
        raise C1FreeError(
            f"ksp_norm_type is natural, which needs CG. Check the options under {prefix!r}."
        )
    options.check("ksp")


def check_eps_options(options: Options, shift: complex, count: int) -> None:
    """Refuse what asks for anything but `count` eigenvalues nearest the shift."""
    options.check("eps")
    if shift:
        options.refuse(["eps_smallest_"], _NEAREST)
    if options.get("st_type", "sinvert") != "sinvert":
        options.refuse(["st_type"], _NEAREST)
    for key, meant in {"eps_nev": count, "eps_target": shift, "st_shift": shift}.items():
        try:
            agrees = cmath.isclose(complex(options.get(key, meant)), meant)
        except (TypeError, ValueError):
            agrees = False
        if not agrees:
            raise C1FreeError(f"The option {key} {_NEAREST}. Leave it out.")
