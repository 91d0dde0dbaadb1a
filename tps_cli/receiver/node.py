"""The DICOM storage node: C-ECHO and C-STORE on pynetdicom, with or without TLS."""

import ipaddress
import ssl
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from weakref import WeakSet

from pydicom import uid
from pydicom.dataset import Dataset
from pynetdicom import AE, AllStoragePresentationContexts, _config, evt
from pynetdicom.association import Association
from pynetdicom.sop_class import Verification  # type: ignore[attr-defined]

from tps_cli.core.arguments import AnyPath
from tps_cli.core.errors import InputError, require_range
from tps_cli.core.notices import collect_warnings
from tps_cli.receiver.store import Store

SUCCESS, OUT_OF_RESOURCES, NOT_UNDERSTOOD = 0x0000, 0xA700, 0xC000  # PS3.4, table B.2-1
# Those that a plain install decodes. A sender converts anything else, since it must offer the second.
_SYNTAXES = [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian, uid.ExplicitVRBigEndian, uid.RLELossless]
_MAX_ASSOCIATIONS, _MAX_PDU_BYTES = 32, 2**20


@dataclass(frozen=True)
class Node:
    """Where the receiver listens for DICOM.

    `host` is the address, by default this computer's own. Any other needs `allow`, the calling AE titles that
    are accepted. A `port` of 0 takes a free one. `ae_title` is the node's. `tls_cert` and `tls_key` are PEM
    files that turn on TLS; with `tls_ca`, a sender must show a certificate that this authority signed.
    """

    host: str = "127.0.0.1"
    port: int = 11112
    ae_title: str = "TPS"
    allow: Sequence[str] = ()
    tls_cert: AnyPath | None = None
    tls_key: AnyPath | None = None
    tls_ca: AnyPath | None = None

    def __post_init__(self) -> None:
        require_range("`port`", self.port, 0, 65535)
        object.__setattr__(self, "allow", (self.allow,) if isinstance(self.allow, str) else tuple(self.allow))
        for title in (self.ae_title, *self.allow):
            if (
                not (0 < len(title.strip()) <= len(title) <= 16 and title.isascii() and title.isprintable())
                or "\\" in title
            ):
                raise InputError(
                    f"{title!r} is no AE title", "Give 1 to 16 ASCII characters, and no backslash."
                )
        if not self.allow and not _is_loopback(self.host):
            cause = f"on {self.host or 'every address'}, anyone on the network could send"
            raise InputError(cause, "Name each sender's AE title with `allow`.")
        if not self.tls_cert and (self.tls_key or self.tls_ca):
            raise InputError("TLS needs the node's own certificate", "Give it with `tls_cert`.")


class _Tls(ssl.SSLContext):
    def wrap_socket(self, *arguments: Any, **options: Any) -> ssl.SSLSocket:
        """Leave the handshake to the sender's own thread, so that a silent one keeps no other waiting."""
        options["do_handshake_on_connect"] = False
        return super().wrap_socket(*arguments, **options)


@contextmanager
def listening(node: Node, store: Store, refused: Callable[[str], None]) -> Iterator[int]:
    """Yield the port, while other threads put what is sent into the store. `refused` is told what is not."""
    _config.LOG_HANDLER_LEVEL = "none"  # or pynetdicom words every message for a log that nobody reads
    entity = AE(node.ae_title)
    entity.require_calling_aet = [title.strip() for title in node.allow]
    entity.maximum_associations, entity.maximum_pdu_size = _MAX_ASSOCIATIONS, _MAX_PDU_BYTES
    for sop_class in (Verification, *(context.abstract_syntax for context in AllStoragePresentationContexts)):
        entity.add_supported_context(str(sop_class), _SYNTAXES)
    intake = _Intake(store, refused)
    handlers: Any = [
        (evt.EVT_PDU_RECV, intake.limit),
        (evt.EVT_C_STORE, intake.keep),
        (evt.EVT_REJECTED, intake.rejected),
    ]
    tls = _tls(node)
    try:
        server = entity.start_server(
            (node.host, node.port), block=False, ssl_context=tls, evt_handlers=handlers
        )
    except OSError as error:
        cause = f"port {node.port} of {node.host} cannot be listened on ({error.strerror})"
        raise InputError(cause, "Choose another `port` or `host`.") from None
    assert server
    try:
        yield server.server_address[1]
    finally:
        server.shutdown()
        for association in entity.active_associations:
            if association.is_established:
                association.abort()
            elif association.dul.socket:  # a sender that has said nothing yet cannot be told to abort
                association.dul.socket.close()


class _Intake:
    def __init__(self, store: Store, refused: Callable[[str], None]) -> None:
        self._store, self._refused = store, refused
        self._oversized: WeakSet[Association] = WeakSet()

    def limit(self, event: evt.Event) -> None:
        """Drop an oversized object while it comes, so that it cannot fill the memory."""
        message = event.assoc.dimse.message
        if message and message.data_set and message.data_set.tell() > self._store.max_object_bytes:
            self._oversized.add(event.assoc)
            message.data_set.seek(0)
            message.data_set.truncate()

    def keep(self, event: evt.Event) -> int | Dataset:
        content, limit = event.encoded_dataset(), self._store.max_object_bytes
        if event.assoc in self._oversized or len(content) > limit:
            self._oversized.discard(event.assoc)
            return self._refuse(event, OUT_OF_RESOURCES, f"it is larger than the limit of {limit / 1e6:g} MB")
        try:
            with collect_warnings(isolated=True):
                self._store.add_dicom(content)
        except InputError as error:
            return self._refuse(event, NOT_UNDERSTOOD, error.cause)
        except OSError as error:
            return self._refuse(event, OUT_OF_RESOURCES, f"it cannot be stored: {error.strerror}")
        return SUCCESS

    def rejected(self, event: evt.Event) -> None:
        sender, answer = event.assoc.requestor, event.assoc.acceptor.primitive
        assert sender.primitive and answer
        title = sender.primitive.calling_ae_title
        self._refused(f"{title} at {sender.address} was turned away: {answer.reason_str}.")

    def _refuse(self, event: evt.Event, code: int, cause: str) -> Dataset:
        self._refused(f"An object from {event.assoc.requestor.ae_title} was refused: {cause}.")
        status = Dataset()
        status.Status = code
        status.ErrorComment = "".join(c for c in cause if c.isascii() and c.isprintable() and c != "\\")[:64]
        return status


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _tls(node: Node) -> ssl.SSLContext | None:
    if not node.tls_cert:
        return None
    context = _Tls(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2  # as DICOM's BCP 195 profile asks
    try:
        context.load_cert_chain(node.tls_cert, node.tls_key, password="")
        if node.tls_ca:
            context.load_verify_locations(node.tls_ca)
            context.verify_mode = ssl.CERT_REQUIRED
    except OSError as error:
        remedy = "Give PEM files as `tls_cert`, `tls_key` and `tls_ca`, with no password on the key."
        raise InputError(f"the files for TLS cannot be used ({error.strerror})", remedy) from None
    return context
