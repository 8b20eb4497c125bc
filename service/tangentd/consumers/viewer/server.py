"""The page's web server. It only subscribes to events, so nothing done here can reach the service."""

import asyncio
import contextlib
import dataclasses
import importlib.util
import ipaddress
import re
import socket
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import numpy as np
from aiohttp import web
from aiohttp.typedefs import Middleware

from tangentd.consumers.counting.regions import HISTORY_S, Region
from tangentd.consumers.counting.spectra import ESTIMATORS, Selection
from tangentd.consumers.subscriber import Subscriber
from tangentd.consumers.viewer.board import Board
from tangentd.errors import FitError, TangentdError
from tangentd.formats import spectrum_files
from tangentd.formats.notices import HEALTH_TOPIC
from tangentd.formats.pixel_map import Positions
from tangentd.formats.pulse_samples import PULSES_TOPIC
from tangentd.spectra.catalogue import BUILT_IN, Catalogue
from tangentd.spectra.linefit import fit_histogram
from tangentd.spectra.lines import Line
from tangentd.spectra.windows import fit_window
from tangentd.transport.sockets import is_local, tcp

Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]

_STATIC = Path(__file__).with_name("static")
_POLICY = (
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'self'"
)
_MAX_REQUEST_BYTES = 16 << 10
_USUAL_LINES = (
    *(f"{element}KAlpha" for element in ("C", "N", "O")),
    *(f"{element}LAlpha" for element in ("Fe", "Ni", "Cu")),
    *(f"{element}K{kind}" for element in ("Mn", "Fe", "Co", "Ni", "Cu") for kind in ("Alpha", "Beta")),
)


def _plotly_script() -> Path:
    spec = importlib.util.find_spec("plotly")  # found, not imported: only its JavaScript is wanted
    return Path(spec.origin or "" if spec else "").parent / "package_data" / "plotly.min.js"


def _host_check(names: Sequence[str]) -> Middleware:
    """Another site can point its own name at our address, but it cannot make a browser send ours."""
    known = {"localhost", socket.gethostname().lower(), *(name.lower() for name in names)}

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        name = re.sub(r":[0-9]*$", "", request.host).strip("[]").rstrip(".").lower()
        try:
            ipaddress.ip_address(name)
        except ValueError:
            if name not in known:
                return web.json_response(
                    {"error": "this host name is unknown; see view --allow-host"}, status=403
                )
        return await handler(request)

    return check


@web.middleware
async def _guard(request: web.Request, handler: Handler) -> web.StreamResponse:
    if (
        request.method not in ("GET", "HEAD")
        and urlsplit(request.headers.get("Origin", f"//{request.host}")).netloc != request.host
    ):
        return web.json_response({"error": "requests from other sites are refused"}, status=403)
    try:
        response = await handler(request)
    except TangentdError as error:
        response = web.json_response({"error": str(error)}, status=400)
    response.headers.update(
        {
            "Content-Security-Policy": _POLICY,
            "X-Frame-Options": "SAMEORIGIN",
            "X-Content-Type-Options": "nosniff",
            "Cache-Control": "no-cache",
        }
    )
    return response


def _parameter(request: web.Request, name: str, kind: type, default: Any = None) -> Any:
    text = request.query.get(name, "")
    try:
        value = kind(text) if text else default
    except ValueError:
        raise TangentdError(f"{name} must be a {'whole ' * (kind is int)}number") from None
    if kind is int and value is not None and not 0 <= value < 1 << 26:
        raise TangentdError(f"{name} is out of range")
    return value


def _selection(request: web.Request) -> Selection:
    return Selection(
        channel=_parameter(request, "channel", int),
        state=request.query.get("state"),
        good_only=request.query.get("events", "good") != "all",
        low=_parameter(request, "low", float),
        high=_parameter(request, "high", float),
        bins=_parameter(request, "bins", int, 1000),
    )


def fit_in_view(
    board: Board, wanted: Selection, name: str, catalogue: Catalogue, marked: Sequence[Line]
) -> dict[str, Any]:
    """Fit the named line, or else the tallest one in view, for both estimators."""
    edges, counts = board.histogram(dataclasses.replace(wanted, bins=400))
    if not counts[0].any():
        raise FitError("there are no counts in view")
    top = float(edges[counts[0].argmax()] + (edges[1] - edges[0]) / 2)
    reach = max(0.003 * top, 3 * float(edges[1] - edges[0]), 3.0)
    nearest = min(marked, key=lambda line: abs(line.energy - top))
    line = (
        catalogue.parse(name)
        if name
        else nearest
        if abs(nearest.energy - top) < reach
        else Line(f"{top:.1f} eV", top)
    )

    def around(low: float, high: float, bins: int) -> tuple[Any, Any]:
        return board.histogram(dataclasses.replace(wanted, low=low, high=high, bins=bins))

    edges, counts = around(0.99 * line.energy - 20, 1.01 * line.energy + 20, 2000)
    thinned = np.rint(counts[0] * min(1, 10_000 / max(counts[0].sum(), 1))).astype(int)
    edges, counts = around(*fit_window(np.repeat((edges[1:] + edges[:-1]) / 2, thinned), line), 300)
    fits: dict[str, Any] = {}
    for column, observed in zip(ESTIMATORS, counts, strict=True):
        try:
            fit = fit_histogram(edges, observed, line)
        except FitError:
            if not fits:
                raise
            continue
        fits[column] = fit.figures() | {"expected": fit.expected.round(3).tolist()}
    return {"line": line.name, "low": edges[0], "width": edges[1] - edges[0], "fits": fits}


def make_app(board: Board, catalogue: Catalogue, marked: Sequence[Line]) -> web.Application:
    marked = marked or [*map(catalogue.parse, _USUAL_LINES), *catalogue.extra]

    def file(path: Path) -> Handler:
        async def handler(request: web.Request) -> web.StreamResponse:
            return web.FileResponse(path)

        return handler

    def answer(compute: Callable[[web.Request], Any]) -> Handler:
        async def handler(request: web.Request) -> web.StreamResponse:
            return web.json_response(await asyncio.to_thread(compute, request))

        return handler

    def spectrum(request: web.Request) -> dict[str, Any]:
        edges, counts = board.histogram(_selection(request))
        return {
            "low": edges[0],
            "width": edges[1] - edges[0],
            "tangent": counts[0].tolist(),
            "optimal": counts[1].tolist(),
        }

    async def spectrum_csv(request: web.Request) -> web.StreamResponse:
        edges, counts = await asyncio.to_thread(board.histogram, _selection(request))
        rows = zip(edges[:-1].tolist(), edges[1:].tolist(), *counts.tolist(), strict=True)
        text = "energy_low_ev,energy_high_ev,tangent,optimal\n" + "".join(
            ",".join(map(str, row)) + "\n" for row in rows
        )
        return web.Response(
            text=text,
            content_type="text/csv",
            headers={"Content-Disposition": 'attachment; filename="spectrum.csv"'},
        )

    async def spectrum_file(request: web.Request) -> web.StreamResponse:
        name = f"spectrum.{request.match_info['kind']}"
        wanted = _selection(request)
        body = await asyncio.to_thread(lambda: spectrum_files.encode(board.stack(wanted), Path(name).suffix))
        return web.Response(body=body, headers={"Content-Disposition": f'attachment; filename="{name}"'})

    async def set_region(request: web.Request) -> web.StreamResponse:
        try:
            body = await request.json()
            region = Region(str(body["name"]).strip(), float(body["low"]), float(body["high"]))
        except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
            raise TangentdError("a region is a JSON object with name, low and high") from None
        board.set_region(region)
        return web.json_response(board.regions(0))

    app = web.Application(middlewares=[_guard], client_max_size=_MAX_REQUEST_BYTES)
    app.add_routes(
        [
            web.get("/", file(_STATIC / "index.html")),
            *(
                web.get(f"/{name}", file(_STATIC / name))
                for name in ("page.css", "page.js", "plots.js", "address.js", "array.js")
            ),
            web.get("/plotly.min.js", file(_plotly_script())),
            web.get("/api/summary", answer(lambda request: board.summary())),
            web.get("/api/lines", answer(lambda request: {line.name: line.energy for line in marked})),
            web.get("/api/spectrum", answer(spectrum)),
            web.get("/api/spectrum.csv", spectrum_csv),
            web.get("/api/spectrum.{kind:mca|h5}", spectrum_file),
            web.get(
                "/api/waterfall",
                answer(
                    lambda request: board.waterfall(_selection(request), _parameter(request, "row_s", int, 1))
                ),
            ),
            web.get(
                "/api/residuals", answer(lambda request: board.residuals(_parameter(request, "channel", int)))
            ),
            web.get("/api/image", answer(lambda request: board.image(_selection(request)))),
            web.get(
                "/api/pulses",
                answer(
                    lambda request: board.pulses(
                        _parameter(request, "channel", int), request.query.get("flag", "")
                    )
                ),
            ),
            web.get(
                "/api/fit",
                answer(
                    lambda request: fit_in_view(
                        board, _selection(request), request.query.get("line", ""), catalogue, marked
                    )
                ),
            ),
            web.get(
                "/api/regions",
                answer(lambda request: board.regions(_parameter(request, "history", int, HISTORY_S))),
            ),
            web.post("/api/regions", set_region),
            web.delete(
                "/api/regions", answer(lambda request: board.remove_region(request.query.get("name", "")))
            ),
            web.post("/api/clear", answer(lambda request: board.clear())),
        ]
    )
    return app


@contextlib.asynccontextmanager
async def viewing(
    endpoints: Sequence[str],
    host: str,
    port: int,
    regions: Sequence[Region] = (),
    catalogue: Catalogue = BUILT_IN,
    marked: Sequence[Line] = (),
    hosts: Sequence[str] = (),
    regions_file: Path | None = None,
    positions: Positions | None = None,
    degraded: bool = False,
) -> AsyncIterator[str]:
    """Serve the page for as long as the context lasts; it gives the page's URL."""
    board = Board(regions, regions_file, positions, degraded)
    app = make_app(board, catalogue, marked)
    if hosts or is_local(tcp(host, port)):
        app.middlewares.insert(0, _host_check([host, *hosts]))
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    with Subscriber(endpoints) as subscriber:
        follower = threading.Thread(target=board.follow, args=(subscriber.also(HEALTH_TOPIC, PULSES_TOPIC),))
        follower.start()
        try:
            await runner.setup()
            try:
                await web.TCPSite(runner, host.replace("*", "0.0.0.0"), port).start()
            except OSError as error:
                raise TangentdError(f"cannot serve the page on {host}:{port}: {error.strerror}") from None
            yield tcp(host, runner.addresses[0][1]).replace("tcp", "http", 1) + "/"
        finally:
            board.stop.set()
            follower.join()
            await runner.cleanup()
