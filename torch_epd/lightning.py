"""The callbacks of `torch_epd.callbacks` for Lightning. Their state goes in its checkpoints."""

import weakref
from typing import Any

from . import callbacks

try:
    from lightning.pytorch import Callback, LightningModule, Trainer
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torch_epd.lightning needs Lightning: run `pip install lightning`, or install torch_epd "
        "with its [lightning] extra",
        name=error.name,
    ) from error

__all__ = ["CodebookStep", "EPDMonitor"]


class _Wrapper(Callback):
    """Holds a plain callback while a fit runs, and only its state in between."""

    _trained: "weakref.ref[LightningModule] | None" = None  # The model that the state is of.

    def __init__(self, layer: str) -> None:
        self._layer = layer
        self._inner: Any = None
        self._saved: dict[str, Any] = {}

    @property
    def state_key(self) -> str:
        return f"torch_epd.{type(self).__name__}({self._layer})"

    def _build(self, trainer: Trainer, layer: Any) -> Any:
        raise NotImplementedError

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        try:
            layer = pl_module.get_submodule(self._layer)
        except AttributeError as error:
            raise ValueError(f"the model has no layer named {self._layer!r}: {error}") from None
        if self._trained is not None and self._trained() is not pl_module:
            self._saved = {}
        self._inner = self._build(trainer, layer)
        self.load_state_dict(self._saved)
        self._trained = weakref.ref(pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._release()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._release()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_trained": None}

    def _release(self) -> None:
        self._saved, self._inner = self.state_dict(), None

    def state_dict(self) -> dict[str, Any]:
        return self._saved if self._inner is None else self._inner.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._saved, self._trained = state_dict, None if self._inner is None else self._trained
        if state_dict and self._inner is not None:
            self._inner.load_state_dict(state_dict)


class CodebookStep(_Wrapper):
    """Step codebooks by U_p whenever Lightning steps its optimizers, so accumulation counts.

    Args:
        layer: The dotted name of a quantizer, or of a part that holds some; by default the model.
        lr: As for `CodebookOptimizer`.
        split: As for `CodebookOptimizer`.
        reseed_after: As for `CodebookOptimizer`.
        horizon: As for `CodebookOptimizer`.
        start: As for `CodebookOptimizer`.

    >>> from torch_epd.lightning import CodebookStep
    >>> CodebookStep("quantizer", reseed_after=20).state_key
    'torch_epd.CodebookStep(quantizer)'
    """

    _horizon: float | None = None  # For pickles of format 1, which have neither.
    _start: float = 0

    def __init__(
        self,
        layer: str = "",
        lr: float = 1.0,
        *,
        split: bool = False,
        reseed_after: int | None = None,
        horizon: float | None = None,
        start: float = 0,
    ) -> None:
        super().__init__(layer)
        self._lr, self._split, self._reseed_after = lr, split, reseed_after
        self._horizon, self._start = horizon, start

    def _build(self, trainer: Trainer, layer: Any) -> callbacks.CodebookStep:
        return callbacks.CodebookStep(
            layer,
            self._lr,
            split=self._split,
            reseed_after=self._reseed_after,
            horizon=self._horizon,
            start=self._start,
        )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if (batch_idx + 1) % trainer.accumulate_grad_batches == 0 or trainer.is_last_batch:
            self._inner.on_batch_end()


class EPDMonitor(_Wrapper):
    """Log the scalars of `torch_epd.callbacks.EPDMonitor` at the end of each training epoch.

    Pictures go to the loggers that take them, such as TensorBoard's and Weights & Biases'.

    Args:
        layer: The dotted name of the layer to watch.
        k: The size of the monitor's own codebook, if the layer is no quantizer.
        watch: Whether the diagrams are the layer's `"input"` or its `"output"`.
        name: The prefix of what is logged. If an earlier monitor has it, the layer and `watch`
            are added.

    >>> from torch_epd.lightning import EPDMonitor
    >>> EPDMonitor("quantizer").state_key
    'torch_epd.EPDMonitor(quantizer)'
    """

    def __init__(self, layer: str, *, k: int = 8, watch: str = "input", name: str = "epd") -> None:
        super().__init__(layer)
        self._k, self._watch, self._name = k, watch, name

    @property
    def state_key(self) -> str:
        plain = (self._watch, self._name) == ("input", "epd")
        return super().state_key + ("" if plain else f"[{self._watch}, {self._name}]")

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        # Format 1 gave every monitor of a layer the plain key.
        states, plain = checkpoint.get("callbacks", {}), super().state_key
        first = next(x for x in _monitors(trainer) if x._layer == self._layer)
        claimed = any(x.state_key == plain for x in _monitors(trainer))
        if self.state_key not in states and plain in states and self is first and not claimed:
            self.load_state_dict(states[plain])

    def _build(self, trainer: Trainer, layer: Any) -> callbacks.EPDMonitor:
        loggers: list[Any] = [logger for logger in trainer.loggers if _takes_pictures(logger)]

        def log_figure(name: str, figure: Any, epoch: int) -> None:
            for logger in loggers:
                if hasattr(logger, "log_image"):
                    logger.log_image(name, [figure], step=trainer.global_step)
                else:
                    logger.experiment.add_figure(name, figure, trainer.global_step)

        first = next(x for x in _monitors(trainer) if x._name == self._name)
        return callbacks.EPDMonitor(
            layer,
            k=self._k,
            watch=self._watch,
            name=self._name if self is first else f"{self._name}/{self._layer}/{self._watch}",
            log_figure=log_figure if loggers else None,
        )

    def _release(self) -> None:
        if self._inner is not None:
            self._inner.close()
        super()._release()

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._inner.on_batch_end()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.log_dict(self._inner.on_epoch_end(), sync_dist=True)


def _monitors(trainer: Any) -> list[EPDMonitor]:
    return [callback for callback in trainer.callbacks if isinstance(callback, EPDMonitor)]


def _takes_pictures(logger: Any) -> bool:
    if hasattr(logger, "log_image"):
        return True
    return hasattr(getattr(logger, "experiment", None), "add_figure")
