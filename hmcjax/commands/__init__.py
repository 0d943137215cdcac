"""The commands of `hmcjax`. Each module adds its parser with `add_parser(subparsers)`."""
