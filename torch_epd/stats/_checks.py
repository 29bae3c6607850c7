"""What every statistic asks of its sample."""


def require_diagrams(count: int, fewest: int, name: str) -> None:
    if count < fewest:
        raise ValueError(
            f"{name} must hold at least {fewest} diagrams, as whole diagrams are resampled; got "
            f"{count}. An EPD counts as one: pass the diagrams that it is the mean of"
        )
