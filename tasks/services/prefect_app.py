"""The Prefect server's process: `python -m obligor.tasks.services.prefect_app PORT`."""

import gc
import os
import sys


def main(port: int) -> None:
    # Start-up builds millions of objects that all stay alive, and collecting among them is wasted time.
    gc.disable()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=os.environ["PREFECT_SERVER_UI_ENABLED"] == "false")
    gc.freeze()
    gc.enable()
    uvicorn.run(app, host=os.environ["PREFECT_SERVER_API_HOST"], port=port, log_level="error", lifespan="on")


if __name__ == "__main__":
    main(int(sys.argv[1]))
