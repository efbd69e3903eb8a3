"""The text of --help, built without importing anything slow."""

from tfnmf.cli.commands import COMMANDS
from tfnmf.separation.separator import OPTIONS

_SETTINGS = {
    "model": (
        ("model=nmf", "or arma, markov, source_filter, shifted,"),
        ("", "shifted_source_filter, convolutive, vibrato, resonant"),
        ("model.rank=8", "how many components; auto chooses"),
    ),
    "divergence": (("divergence=kl", "or frobenius, is, half; or divergence.beta=0.7"),),
    "stft": (
        ("stft=magnitude", "or power, log; a model brings its own"),
        ("stft.n_fft=2048", "also stft.hop, stft.window_ms, stft.window, stft.sample_rate"),
    ),
    "fit": (("fit.n_iter=N", "also fit.tol, fit.seed, fit.restarts, fit.compile"),),
    "start": (("start=S duration=S", "use only these seconds of each recording"),),
    "channels": (("channels=[0,3]", "use only these channels, counted from 0"),),
    "join": (("join=true", "the files, or those in a list's row, are one recording's channels"),),
    "root": (("root=DIR", "where the relative paths in a list start"),),
    "dictionary": (("dictionary=FILE", "a source alone: a recording or a factor file"),),
    "score": (("score=FILE", "a stem for each part of a MIDI file or table of notes"),),
    **{name: (option.help,) for name, option in OPTIONS.items()},
    "learn": (("learn.passes=N", "passes over the corpus"),),
    "evaluate": (
        ("evaluate.grouping=both", "or own, oracle"),
        ("evaluate.measures=[snr]", "any of snr, si_sdr, bss, museval"),
    ),
    "mix": (("mix.tracks=10", "also mix.sources, mix.drums, mix.seconds, mix.stereo, mix.seed"),),
    "rank_by": (("rank_by=SCORE", "with -m, the column of sweep.csv to rank by"),),
    "device": (("device=auto", "or cpu, cuda, cuda:1"),),
    "runner": (("runner=local", "or ray; runner.workers=N, runner.memory=8GB"),),
    "shard": (("shard=3/16", "do one share of the files, counted from 0"),),
    "overwrite": (("overwrite=true", "replace results made with other settings"),),
    "quiet": (("quiet=true", "print only errors"),),
}
_INPUT = "INPUT is an audio file, a folder, a glob, a list of recordings or an archive."
_STATUS = "Exit status: 0, 1 if any input failed, 2 for a wrong call."


def help_text(name: str = "") -> str:
    return "\n\n".join(_command_help(name) if name else _overview())


def _overview() -> list[str]:
    commands = [(f"{name} {row.usage}", row.summary) for name, row in COMMANDS.items()]
    examples = [f"{name} {COMMANDS[name].examples[0]}" for name in list(COMMANDS)[:4]]
    return [
        "tfnmf: factorize audio spectrograms with NMF and its time-varying extensions",
        "Usage: tfnmf COMMAND INPUT... key=value...",
        "Commands:\n" + _columns(commands),
        _examples(examples),
        f"{_INPUT}\n`tfnmf COMMAND --help` lists a command's settings.\n{_STATUS}",
    ]


def _command_help(name: str) -> list[str]:
    command = COMMANDS[name]
    shared = set(command.keys) - set(command.options)
    settings = [row for key, rows in _SETTINGS.items() if key in shared for row in rows]
    settings += [(own.example, own.meaning) for own in command.options.values()]
    options = [("--show-config", "print every setting as it would be used, and stop")]
    if "experiment" in command.keys:
        options.append(("--config-dir DIR", "also look there for YAML files"))
    if command.sweeps:
        options.append(("-m", "sweep over comma-separated values"))
    return [
        f"Usage: tfnmf {name} {command.usage} [key=value...]",
        f"{command.summary[0].upper()}{command.summary[1:]}.\n{command.details}"
        + f"\n{_INPUT}" * ("INPUT" in command.usage),
        _examples([f"{name} {example}" for example in command.examples]),
        "Settings:\n" + _columns(settings + options),
        _STATUS,
    ]


def _examples(lines: list[str]) -> str:
    return "Examples:\n" + "\n".join(f"  tfnmf {line}".rstrip() for line in lines)


def _columns(rows: list[tuple[str, str]]) -> str:
    width = max(len(left) for left, _ in rows)
    return "\n".join(f"  {left:{width}}  {right}" for left, right in rows)
