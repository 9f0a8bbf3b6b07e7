"""``tumatorch reproduce``: a figure's sweeps, then its picture."""

from argparse import Namespace
from collections.abc import Sequence

from tumatorch._checks import require_choice
from tumatorch.cli import console, launch, tuning
from tumatorch.cli.overrides import Grid, literal, without
from tumatorch.cli.sweeps import SweepError
from tumatorch.cli.user_configs import UserFiles
from tumatorch.errors import ConfigError, TumaError
from tumatorch.runs import folders

# Each figure's experiments, and the folder beneath `out` that each one fills.
_EXPERIMENTS = {
    "3": {"figure3": ""},
    "4": {"figure4": ""},
    "5": {"figure5": "", "figure5_decoders": "decoders"},
}
_AMP_DA_KEYS = ("decoder", "decoder.rounding", "scenario.phase_max", "scenario.phase_error")


def reproduce(overrides: Sequence[str], options: Namespace, files: UserFiles) -> None:
    grid = Grid.parse(overrides)
    if "figure" not in grid.choices:
        raise ConfigError("figure is not set. Add figure=3, figure=4 or figure=5.")
    figures = [choice.partition("=")[2] for choice in grid.choices["figure"]]
    for figure in figures:
        require_choice("figure", figure, _EXPERIMENTS)
    config = launch.compose(grid.first)
    if tuning.is_tuning(config):
        raise ConfigError("reproduce runs the paper's own points. Remove hydra/sweeper.")
    code = launch.code_versions("reproduce", grid, config, files)
    root = launch.output_folder("reproduce", overrides, config, code)
    failures = []
    for figure in figures:
        folder = root / f"figure={figure}" if len(figures) > 1 else root
        for experiment, beneath in _EXPERIMENTS[figure].items():
            own = without(overrides, "out", "figure", *(_AMP_DA_KEYS if beneath else ()))
            arguments = [f"experiment={experiment}", *own, f"out={literal(str(folder / beneath))}"]
            try:
                launch.launch("evaluate", arguments, options, files, sweeping=True)
            except SweepError as error:
                failures.append(str(error))
        if not (options.cfg or options.info):
            from tumatorch.plots.figures import draw_figure

            with folders.held_for_pictures(folder, folder):
                console.report_pictures(*draw_figure(int(figure), folder))
    if failures:
        raise TumaError("\n".join(failures))
