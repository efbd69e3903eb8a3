"""From a request to everything that decides a recording's result.

What the user left unset comes from the first of these that has it: the output folder's stored
settings, a dictionary, the route, the model, and the defaults of the classes themselves.
"""

import hashlib
import json
import math
from collections import ChainMap
from dataclasses import MISSING, asdict, dataclass, field, fields, replace
from functools import cached_property
from typing import Any

from torch import Tensor

from tfnmf.audio import STFT
from tfnmf.engine import Fit, Model
from tfnmf.engine.fitting import Options
from tfnmf.errors import InputError, chosen
from tfnmf.models import MODELS
from tfnmf.music.notes import digest_notes
from tfnmf.separation.framing import Framing, choose_framing
from tfnmf.separation.request import Request, Settings
from tfnmf.separation.routes import ROUTES, Recording, Route
from tfnmf.separation.routes.base import Defaults
from tfnmf.separation.routes.dictionaries import check_use
from tfnmf.separation.separator import Separator

# Of the Separator's arguments, these say how stems are made. The others say which are wanted, and
# so are never taken from a folder.
_HOW = ("misi", "exponent", "resynthesis")


@dataclass(frozen=True)
class Plan:
    """A request with nothing unset. `stored` are the folder's settings that filled it."""

    model: Model
    framing: Framing
    options: Options = field(default_factory=Options)
    stems: Separator = field(default_factory=Separator)
    stored: Settings = field(default_factory=dict)

    @cached_property
    def route(self) -> Route:
        return self.stems.route

    def stft_at(self, sample_rate: int) -> STFT:
        return self.framing.at(sample_rate)

    def fit(self, route: Route, V: Tensor, stft: STFT, **keywords: Any) -> Fit:
        """Fit what `route` made of one recording or of a batch."""
        model, given = route.start(self.model, stft, V)
        usual: dict[str, Any] = {**asdict(self.options), "stft": stft}
        return model.fit(V, **usual | given | keywords)

    def fit_alone(self, recording: Recording, **keywords: Any) -> tuple[Fit, Route]:
        """One recording's fit, and the route that is to split it."""
        stft = self.stft_at(recording.sample_rate)
        self.route.planes(recording.channels)
        V, route = self.route.analyse(recording, stft)
        return self.fit(route, V, stft, **keywords), route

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
        return json.loads(json.dumps(settings | {"free": self.stems.free}))

    def stem_settings(self) -> dict[str, Any]:
        """The same for the stems that are made of those factors."""
        stems = self.stems
        newer = {"align": bool(stems.score) and stems.align, "spatial": stems.spatial}
        return {
            **{name: getattr(stems, name) for name in ("sources", *_HOW)},
            "dictionary_names": list(stems.dictionaries),
            "score": digest_notes(stems.score) if stems.score else None,
            **{name: value for name, value in newer.items() if value},
        }


def resolve(request: Request, stored: Settings | None = None) -> Plan:
    """The one place where unset values are filled. `stored` are an output folder's settings."""
    stored = stored or {}
    earlier = {name: stored[name] for name in _HOW if name in stored}
    align = stored.get("align", False) if stored.get("score") else "auto"
    stems = Separator(**{**earlier, "align": align, **request.stems})
    suited = stems.route.defaults()
    dictionary = next(iter(stems.dictionaries.values()), None)

    model = request.model
    if not isinstance(model, Model):
        if dictionary:
            model, stems = _beside_dictionaries(request, model, stems)
        model = _model(model, stored.get("model", {}), dictionary, suited)
    for route in ROUTES:
        if model.name in route.own_models and not isinstance(stems.route, route):
            raise InputError(f"model={model.name} is only for {route.own_models[model.name]}")
    framing = choose_framing(request, stored.get("stft"), dictionary, suited, model)
    if dictionary:
        check_use(stems.dictionaries, model, framing.stft)

    known = [option.name for option in fields(Options)]
    if unknown := [name for name in request.fit if name not in known]:
        raise InputError(f"unknown option {unknown[0]!r}; a fit takes {', '.join(known)}")
    usual = {**model.preset.options, **(suited.options if model.name == suited.model else {})}
    options = Options(**{**stored.get("fit", usual), **request.fit})
    return Plan(model, framing, options, stems, stored)


def _model(asked: Settings, stored: Settings, dictionary: Fit | None, suited: Defaults) -> Model:
    learned = {"name": dictionary.model.name, **dictionary.model.settings()} if dictionary else {}
    layers = [asked, stored, learned, {"name": suited.model, **suited.settings}]
    name = next(str(layer["name"]) for layer in layers if "name" in layer)
    kind = MODELS[chosen("model", name, MODELS)]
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
    values = (factor.cpu().numpy().tobytes() for _, factor in sorted(fit.dictionary.items()))
    return hashlib.sha256(b"".join(values)).hexdigest()[:12]
