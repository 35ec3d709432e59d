"""The `encoderd` command starts here."""

from encoderd.runtime import signals


def main() -> None:
    # What a signal means depends on the subcommand, which is known only after slow imports.
    signals.hold(signals.RELOAD, *signals.STOP)
    from encoderd import cli

    cli.main(prog_name="encoderd")


if __name__ == "__main__":
    main()
