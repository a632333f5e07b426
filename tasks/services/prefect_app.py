"""The Prefect server's process: `python -m obligor.tasks.services.prefect_app PORT`."""

import gc
import os
import sys
from typing import Any

# FastAPI builds a router's routes when a request first passes it. A run asks for these alone.
_FIRST = ("/csrf-token", "/admin", "/flows", "/flow_runs", "/logs", "/events", "/artifacts")


def main(port: int) -> None:
    # Start-up builds millions of objects that all stay alive, and collecting among them is wasted time.
    gc.disable()
    import uvicorn
    from prefect.server.api import server

    _list_settings_once()
    routers: Any = sorted(server.API_ROUTERS, key=lambda router: router.prefix not in _FIRST)
    server.API_ROUTERS = routers
    app = server.create_app(ephemeral=os.environ["PREFECT_SERVER_UI_ENABLED"] == "false")
    gc.freeze()
    gc.set_threshold(200_000, 30, 100)
    gc.enable()
    uvicorn.run(app, host=os.environ["PREFECT_SERVER_API_HOST"], port=port, log_level="error", lifespan="on")


def _list_settings_once() -> None:
    """Each of Prefect's services has them listed anew, which takes a tenth of a second every time."""
    from prefect.settings import get_current_settings

    settings, listed = get_current_settings(), {}
    kind: Any = type(settings)
    as_variables = kind.to_environment_variables

    def remembered(self: Any, *arguments: Any, **keywords: Any) -> dict[str, str]:
        if self is not settings:
            return dict(as_variables(self, *arguments, **keywords))
        if (key := repr((arguments, keywords))) not in listed:
            listed[key] = as_variables(self, *arguments, **keywords)
        return dict(listed[key])

    kind.to_environment_variables = remembered


if __name__ == "__main__":
    main(int(sys.argv[1]))
