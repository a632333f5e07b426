"""What a release offers to programs. Run with a release installed, it prints that release's record."""

import inspect
import json

import typer

import obligor
from obligor.cli import build_app
from obligor.schemas.settings.study import Study


def flags():
    commands = typer.main.get_command(build_app()).commands
    return {name: [o for p in c.params for o in (*p.opts, *p.secondary_opts)] for name, c in commands.items()}


def study_keys():
    """Each model's keys with their defaults, on which an old study's figures rest."""
    schema = Study.model_json_schema()
    return {
        name: {key: about.get("default") for key, about in model["properties"].items()}
        for name, model in {"Study": schema, **schema["$defs"]}.items()
    }


def positional_arguments():
    named = {name: getattr(obligor, name) for name in obligor.__all__}
    return {
        name: [
            p.name for p in inspect.signature(item).parameters.values() if p.kind == p.POSITIONAL_OR_KEYWORD
        ]
        for name, item in named.items()
        if not name.endswith(("Error", "Warning"))
    }


if __name__ == "__main__":
    print(json.dumps({"flags": flags(), "study": study_keys(), "python": positional_arguments()}, indent=1))
