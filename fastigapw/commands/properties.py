def declare(commands: object) -> None:
    pass
