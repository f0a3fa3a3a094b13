"""The daemon's main thread answers clients, publishes the status and speaks to systemd."""

import logging
import math
import os
import sys
import time
from collections.abc import Callable
from threading import Thread

import zmq

from linestream.daemon.autocal.store import calibration_in_force
from linestream.daemon.commands import carry_out
from linestream.daemon.config.loading import Config
from linestream.daemon.host.notify import Notifier
from linestream.daemon.host.process import Signals, memory_bytes, release_free_memory
from linestream.daemon.pipeline.assembly import Pipeline
from linestream.daemon.pipeline.reloading import Loaded
from linestream.daemon.replies import Reply
from linestream.daemon.serve.control import ControlSocket
from linestream.daemon.serve.gate import Gate
from linestream.daemon.serve.metrics import metrics_server
from linestream.daemon.serve.publisher import Publisher
from linestream.daemon.statistics import Statistics
from linestream.protocol.messages import FORMAT_VERSION, Status
from linestream.protocol.requests import ControlError, Reload, Request
from linestream.protocol.sockets import Context, Socket, StartError

log = logging.getLogger(__name__)
_TICK_SECONDS = 0.1
_STATUS_SECONDS = 0.5
_TRIM_SECONDS = 5.0


class Service:
    def __init__(self, config: Config) -> None:
        """Validate everything and bind the sockets. Raises ConfigError, CalibrationError or StartError."""
        loaded = Loaded.of(config, calibration_in_force(config))
        self._began = time.monotonic()
        self._notifier = Notifier()
        self._stopped = False
        self._status_due = self._trim_due = 0.0
        self._summary = ""
        self._context = Context()
        run = f"{time.strftime('%Y%m%dT%H%M%S', time.gmtime())}-{os.urandom(4).hex()}"
        statistics, control = Statistics(), config.stream.control
        self._gate = gate = Gate(self._context, config.access, statistics, insecure=config.insecure)
        try:
            publisher = Publisher(gate, config.stream, config.name, run)
            self._control = ControlSocket(gate, control, self._carry_out, statistics) if control else None
            self._metrics = config.metrics and metrics_server(config.metrics)
            self.pipeline = Pipeline(loaded, publisher, statistics)
        except StartError as error:
            self._context.destroy()
            raise StartError(f"{config.path}: {error}") from None

    def run(self, signals: Signals) -> int:
        """Serve until SIGTERM or SIGINT. Return the exit status."""
        # A thread that returns from I/O should not wait 5 ms for the interpreter.
        sys.setswitchinterval(0.001)
        poller = zmq.Poller()
        handlers: dict[Socket | int, Callable[[], None]] = {self._gate.questions: self._gate.answer}
        if self._control:
            handlers[self._control.socket] = self._control.serve
            handlers[self._control.wake_pipe] = self._control.wake_up
        for socket in handlers:
            poller.register(socket, zmq.POLLIN)
        self._announce()
        self.pipeline.start()
        next_tick = 0.0
        while not (signals.stop or self._crashed):
            for socket, _ in poller.poll(max(1, int(1000 * (next_tick - time.monotonic())))):
                handlers[socket]()
            if time.monotonic() >= next_tick:
                next_tick = time.monotonic() + _TICK_SECONDS
                self._tick(signals)
        self._stop()
        return int(self._crashed)

    def status(self) -> Status:
        pipeline, acquisition = self.pipeline, self.pipeline.acquisition
        raised = newest.raised if (newest := pipeline.publisher.newest) else {}
        return Status(
            version=FORMAT_VERSION,
            instrument=pipeline.config.name,
            run=pipeline.publisher.run,
            time=time.time(),
            uptime=time.monotonic() - self._began,
            state="stopped" if self._stopped else acquisition.state if pipeline.solving.ready else "starting",
            warnings=pipeline.warnings.standing(),
            sequence=pipeline.publisher.sequence,
            identity=acquisition.connection.identity,
            calibration=pipeline.solving.calibration.digest,
            settings=acquisition.connection.settings,
            dark=acquisition.corrector.time_of("dark"),
            reference=acquisition.corrector.time_of("reference"),
            progress=acquisition.connection.progress,
            counters=pipeline.statistics.counters(),
            stages=pipeline.statistics.stages(),
            memory_bytes=memory_bytes(),
            control=self._control.address if self._control else None,
            time_synchronised=pipeline.clock.was_synchronised(since=math.inf),
            journal=pipeline.journal.status() if pipeline.journal else None,
            alarms=tuple(raised),
            raised=raised,
        )

    def reload(self, wait: float) -> Reply:
        """Begin a reload, and return its future answer. Raises ControlError."""
        answer = self.pipeline.reloader.begin(self.pipeline.config, self.pipeline.acquisition.connection.driver, wait)
        self._notifier.send(RELOADING=1, MONOTONIC_USEC=time.monotonic_ns() // 1000)
        answer.add_done_callback(lambda _: self._notifier.send(READY=1))
        return answer

    def _carry_out(self, request: Request) -> object:
        return carry_out(request, self.pipeline, self.status, self.reload)

    @property
    def _crashed(self) -> bool:
        return any(worker.crashed for worker in self.pipeline.workers)

    def _announce(self) -> None:
        """Ready means that the sockets are bound. Neither the instrument nor loading the solver holds up the start."""
        config, publish = self.pipeline.config, self.pipeline.publisher.address
        control = self._control.address if self._control else ""
        log.info("%s publishes on %s; control %s", config.name, publish, f"on {control}" if control else "is off")
        if self._metrics:
            from linestream.daemon.serve.prometheus import metrics_handler  # It needs an extra.

            self._metrics.RequestHandlerClass = metrics_handler(
                lambda: (self.status(), self.pipeline.publisher.newest, self.pipeline.config.analysis.watching)
            )
            Thread(target=self._metrics.serve_forever, name="metrics", daemon=True).start()
            log.info("metrics are on port %d", self._metrics.server_port)
        self._notifier.send(READY=1, X_PUBLISH=publish, X_CONTROL=control)

    def _tick(self, signals: Signals) -> None:
        self.pipeline.reloader.follow()
        if signals.reload:
            signals.reload = False
            try:
                self.reload(Reload().wait)
            except ControlError:
                signals.reload = True  # Its turn will come.
        if self.pipeline.journal:
            self.pipeline.journal.watch_disk()
        if self._control:
            self._control.send_late_answers()
        self.pipeline.acquisition.watch_progress()
        if stuck := [worker.name for worker in self.pipeline.workers if worker.stuck]:
            self.pipeline.warnings.set("stuck", f"the {' and '.join(stuck)} thread is past its deadline")
        else:
            self.pipeline.warnings.clear("stuck")
            self._notifier.feed_watchdog()
        if time.monotonic() >= self._trim_due:
            self._trim_due = time.monotonic() + _TRIM_SECONDS
            release_free_memory()
        if self.pipeline.publisher.has_newcomer() or time.monotonic() >= self._status_due:
            self._publish_status()

    def _publish_status(self) -> None:
        self._status_due = time.monotonic() + _STATUS_SECONDS - _TICK_SECONDS / 2
        status = self.pipeline.publisher.publish_status(self.status)
        if (summary := "; ".join([status.state, *status.warnings.values()])) != self._summary:
            self._summary = summary
            self._notifier.send(STATUS=summary)

    def _stop(self) -> None:
        self._notifier.send(STOPPING=1)
        self.pipeline.stop()
        self._stopped = True
        self._publish_status()
        counters = self.pipeline.statistics.counters()
        log.info("stopped: %d scans acquired, %d published", counters.acquired, counters.published)
        self.pipeline.publisher.close()
        if self._control:
            self._control.socket.close()
        self._gate.questions.close()
        self._context.term()
