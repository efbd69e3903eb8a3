"""From a request to everything that decides a recording's result.

What the user left unset comes from the first of these that has it: the output folder's stored
settings, a dictionary, the task, the model, and the defaults of the classes themselves.
"""

import hashlib
import json
import math
from collections import ChainMap
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.engine.fitting import Options
from tfnmf.errors import InputError, chosen
from tfnmf.models import MODELS
from tfnmf.music.notes import digest_notes
from tfnmf.music.reading import reading_with_digest
from tfnmf.separation.framing import Framing, choose_framing
from tfnmf.separation.request import Request, Settings, without_none
from tfnmf.separation.routes import ROUTES, Route, route_class, route_for
from tfnmf.separation.routes.dictionaries import check_use
from tfnmf.separation.separator import OPTIONS, Separator
from tfnmf.separation.transposition import EXAMPLE, is_example
from tfnmf.task import Analysis, Defaults, Recording, Task

# Every folder of stems stores these. It stores a later option only where that is not `implied`.
_ALWAYS_STORED = ("sources", "misi", "exponent", "resynthesis")


@dataclass(frozen=True)
class Plan:
    """A request with nothing unset. `stored` are the folder's settings that filled it."""

    model: Model
    framing: Framing
    options: Options = field(default_factory=Options)
    stems: Separator = field(default_factory=Separator)
    stored: Settings = field(default_factory=dict)
    own_task: Task | None = None  # in place of the route to `stems`
    command: str | None = None

    @cached_property
    def route(self) -> Route:
        return route_for(self.stems, self.command)

    @property
    def task(self) -> Task:
        return self.own_task or self.route

    def stft_at(self, sample_rate: int) -> STFT:
        return self.framing.at(sample_rate)

    def fit(self, analysis: Analysis, stft: STFT, **keywords: Any) -> Fit:
        """Fit what the task made of one recording or of a batch."""
        return self.task.fit(self.model, stft, analysis, **asdict(self.options) | keywords)

    def fit_alone(self, recording: Recording, **keywords: Any) -> tuple[Fit, Analysis]:
        stft = self.stft_at(recording.sample_rate)
        self.task.planes(recording.channels)
        analysis = self.task.analyse(recording, stft)
        return self.fit(analysis, stft, **keywords), analysis

    def settings(self) -> dict[str, Any]:
        """Plain values that are equal exactly when two plans give the same factors."""
        options = {k: v for k, v in asdict(self.options).items() if k != "compile"}
        sections = {
            "model": ({"name": self.model.name, **self.model.settings()}, type(self.model)),
            "stft": (self.framing.settings(), STFT),
            "fit": (options, Options),
        }
        settings: dict[str, Any] = {}
        for name, (values, kind) in sections.items():
            # A setting that is newer than the folder stays out while it has its default.
            earlier, usual = self.stored.get(name, values), _defaults(kind)
            settings[name] = {
                k: v for k, v in values.items() if k in earlier or v != usual.get(k, MISSING)
            }
        settings["dictionary"] = [_fingerprint(fit) for fit in self.stems.dictionaries.values()]
        for name, value in self.stems.options().items():
            is_later = name not in _ALWAYS_STORED and self.route.accepts(name)
            if is_later and value not in (None, OPTIONS[name].implied):
                settings[name] = value
        return json.loads(json.dumps(settings | {"free": self.stems.free or 0}))

    def stem_settings(self) -> dict[str, Any]:
        """The same for the stems that are made of those factors."""
        stems = self.stems
        return {
            **json.loads(json.dumps({name: getattr(stems, name) for name in _ALWAYS_STORED})),
            "dictionary_names": list(stems.dictionaries),
            "score": digest_notes(stems.score) if stems.score else None,
        }


def resolve(request: Request, stored: Settings | None = None) -> Plan:
    """The one place where unset values are filled. `stored` are an output folder's settings."""
    stored = stored or {}
    route = _route(request, stored)
    stems, suited = route.asked, (request.task or route).defaults()
    dictionary = next(iter(stems.dictionaries.values()), None)

    model = request.model
    if not isinstance(model, Model):
        if dictionary:
            model, stems = _beside_dictionaries(request, model, stems)
        model = _model(model, stored.get("model", {}), dictionary, suited)
    for other in ROUTES:
        for kind, asking in other.own_models.items():
            if isinstance(model, kind) and not isinstance(route, other):
                raise InputError(f"model={model.name} is only for {asking}")
    framing = choose_framing(request, stored.get("stft"), dictionary, suited, model)
    if dictionary:
        check_use(stems.dictionaries, model, framing.stft)

    known = [option.name for option in fields(Options)]
    if unknown := [name for name in request.fit if name not in known]:
        raise InputError(f"unknown option {unknown[0]!r}; a fit takes {', '.join(known)}")
    usual = {**model.preset.options, **(suited.options if model.name == suited.model else {})}
    options = Options(**{**stored.get("fit", usual), **request.fit})
    return Plan(model, framing, options, stems, stored, request.task, request.command)


def _route(request: Request, stored: Settings) -> Route:
    """With the unset options that it takes filled in."""
    asked = Separator(**request.stems)
    kind = route_class(asked)
    unset = {
        name: stored.get(name, option.implied) if stored and option.inherited else option.usual
        for name, option in OPTIONS.items()
        if name not in request.stems and kind.accepts(name)
    }
    if asked.score and stored.get("score"):
        unset["score"] = reading_with_digest(asked.score, stored["score"])
    return route_for(replace(asked, **without_none(unset)), request.command)


def _model(asked: Settings, stored: Settings, dictionary: Fit | None, suited: Defaults) -> Model:
    learned = {"name": dictionary.model.name, **dictionary.model.settings()} if dictionary else {}
    layers = [asked, stored, learned, {"name": suited.model, **suited.settings}]
    name = next(str(layer["name"]) for layer in layers if "name" in layer)
    kind = MODELS.registered.get(name) or MODELS[chosen("model", name, MODELS)]
    own = [f"model.{setting.name}" for setting in fields(kind) if setting.name != "beta"]
    for key in sorted(asked.keys() - {"name", "beta"}):
        chosen(f"setting of model={name}", f"model.{key}", own)
    usual = dict(kind.preset.settings)
    if suited.components and kind.preset.rank_divisor:
        usual["rank"] = math.ceil(suited.components / kind.preset.rank_divisor)
    settings = ChainMap(*(dict(x) for x in layers if x.get("name", name) == name), usual)
    try:
        return kind(**{key: value for key, value in settings.items() if key != "name"})
    except TypeError as error:  # as from a registered model with an argument that has no default
        raise InputError(f"model={name} cannot be made of these settings: {error}") from error


def _beside_dictionaries(
    request: Request, asked: Settings, stems: Separator
) -> tuple[Settings, Separator]:
    """Refuse settings that contradict the dictionaries. A higher rank adds free components."""
    fits, asked = list(stems.dictionaries.values()), dict(asked)
    own = fits[0].model
    if asked.get("name", own.name) != own.name:
        raise request.conflict("model", asked["name"], own.name)
    if "rank" in asked and "rank" in own.sizes():
        rank, known = asked.pop("rank"), sum(fit.n_components for fit in fits)
        free = rank - known if isinstance(rank, int) else -1
        if free < 0:
            raise request.conflict("model.rank", rank, known)
        if (wanted := request.stems.get("free", free)) != free:
            raise InputError(
                f"model.rank={rank} conflicts with free={wanted} beside {known} learned "
                "components; set only one of the two"
            )
        stems = replace(stems, free=free)
    shaping = {axis for factor in fits[0].dictionary for axis in own.axes[factor]}
    for name in asked.keys() & shaping:
        if asked[name] != getattr(own, name, asked[name]):
            raise request.conflict(f"model.{name}", asked[name], getattr(own, name))
    return asked, stems


def _defaults(kind: Any) -> dict[str, Any]:
    return {setting.name: setting.default for setting in fields(kind)}


def _fingerprint(fit: Fit) -> str:
    if is_example(fit):  # It is learned in each run, and rounding differs between machines.
        return str(fit.info[EXAMPLE])
    values = (factor.cpu().numpy().tobytes() for _, factor in sorted(fit.dictionary.items()))
    return hashlib.sha256(b"".join(values)).hexdigest()[:12]
