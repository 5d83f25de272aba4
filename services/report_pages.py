"""The validation reports, served by the Prefect server under its own access rules.

The UI keeps its password in the browser's storage, and a plain link would not send it. So a link leads to a small page
that holds no data, and that asks the API for the report as the UI would.
"""

import hashlib
import re
from pathlib import Path
from typing import Any

API_ROUTE, VIEWER_ROUTE = "/agis/reports", "/agis/report"
_VIEWER = """<!doctype html>
<meta charset="utf-8"><title>Validation report</title>
<style>
html, body, iframe { margin: 0; border: 0; width: 100%; height: 100%; display: block; font-family: sans-serif }
</style>
<body><script>
const password = localStorage.getItem("prefect-password");
const headers = password ? {Authorization: "Basic " + password} : {};
fetch("/api/agis/reports/page" + location.search, {headers}).then(async reply => {
  if (!reply.ok) {
    document.body.textContent = reply.status == 401 ? "Log in to the Prefect UI first." : await reply.text();
    return;
  }
  const frame = document.createElement("iframe");
  frame.title = "Validation report";
  frame.sandbox = "allow-same-origin";
  frame.src = URL.createObjectURL(await reply.blob());
  document.body.append(frame);
});
</script></body>
"""


def add_report_pages(app: Any, reports: Path) -> None:
    """Add the routes to Prefect's application. Those under /api pass its check of the password."""
    from starlette.requests import Request
    from starlette.responses import HTMLResponse, PlainTextResponse, Response
    from starlette.routing import Route

    def report(request: Request) -> Response:
        folder, run, sha256 = (request.query_params.get(key, "") for key in ("folder", "run", "sha256"))
        is_plain = re.fullmatch("[0-9a-f]{8}", folder) and re.fullmatch("[0-9]{1,18}", run)
        if not (is_plain and (path := reports / folder / run / "report.html").is_file()):
            return PlainTextResponse("There is no such report.", 404)
        page = path.read_bytes()
        if sha256 and hashlib.sha256(page).hexdigest() != sha256:
            changed = "This report has been made again or damaged since the link was written."
            return PlainTextResponse(f"{changed} Reload the artifact, or verify run {run}.", 409)
        return HTMLResponse(page, headers={"Content-Security-Policy": "sandbox", "Cache-Control": "no-store"})

    app.api_app.router.routes[:0] = [Route(API_ROUTE, lambda _: Response()), Route(f"{API_ROUTE}/page", report)]
    app.router.routes.insert(0, Route(VIEWER_ROUTE, lambda _: HTMLResponse(_VIEWER)))
