"""A page that plays some sounds together under some charts, for jobs that give no stems."""

from collections.abc import Mapping, Sequence
from typing import Any

from tfnmf.inputs import PathLike
from tfnmf.report.charts import Chart, Row, colour
from tfnmf.report.previews import Preview
from tfnmf.report.rendering import link_from, write_page


def write_player_page(
    paths: Sequence[PathLike],
    *,
    title: str,
    findings: Sequence[str],
    charts: Sequence[Chart],
    sounds: Mapping[str, PathLike | Preview],
    warnings: Sequence[str] = (),
    files: Mapping[str, PathLike] | None = None,
    settings: Mapping[str, Mapping[str, Any]] | None = None,
    command: str | None = None,
    index: PathLike | None = None,
) -> None:
    """Write the same page to each path.

    Args:
        findings: sentences; the first is the headline.
        charts: each as wide as the page. Those over seconds get a playhead.
        sounds: name → a file to link to, or a preview to embed. Each gets mute, solo and a level.
        files: name → a result that the page offers for download.
        index: the list of recordings to link back to.
    """
    cuts = [sound.seconds for sound in sounds.values() if isinstance(sound, Preview)]
    for path in paths:
        write_page(
            path,
            "player.html",
            index,
            title=title,
            findings=findings,
            charts=charts,
            rows=[Row(name, colour(number), ()) for number, name in enumerate(sounds)],
            sounds=[
                s.url if isinstance(s, Preview) else link_from(path, s) for s in sounds.values()
            ],
            cut_at=min(filter(None, cuts), default=None),
            warnings=warnings,
            files={name: link_from(path, file) for name, file in (files or {}).items()},
            settings=settings or {},
            command=command,
        )
