"""Settings that keep other users of a machine out of a dask cluster."""

import datetime
import importlib.util
import os
import socket
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.config
import psutil
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from distributed import Security

from mlmf_hpc.errors import InputError, suggest

LOOPBACK = "127.0.0.1"

_SETTINGS = {
    # dask's HTTP server shows logs to anyone, even with TLS on and the dashboard off.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    # Our tasks only wait for other processes, so dask's profiling, balancing and logs would waste time or memory.
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.low-level-log-length": 100,
    "distributed.admin.system-monitor.log-length": 10,
    # Checked as often, so a frozen worker is noticed within twice this. dask's own limit is five minutes.
    "distributed.scheduler.worker-ttl": "50s",
    "distributed.admin.tick.limit": "1h",
    # A user's own settings would close the scheduler while jobs queue, or a worker in the middle of a run.
    "distributed.scheduler.idle-timeout": None,
    "distributed.worker.lifetime.duration": None,
}


@contextmanager
def private_dask(dashboard_port: int | None = None) -> Iterator[None]:
    """Apply dask settings that serve no web pages, unless a dashboard port is given."""
    settings = dict(_SETTINGS)
    if dashboard_port:
        del settings["distributed.scheduler.http.routes"]
    with dask.config.set(settings), warnings.catch_warnings():
        # Many clusters have no route to the internet. dask then rightly uses the host's name, but warns of it.
        warnings.filterwarnings("ignore", "Couldn't detect a suitable IP address for reaching")
        yield


def http_options(dashboard_port: int | None) -> dict[str, object]:
    """Options that keep the web server of dask's scheduler on loopback, since it cannot be turned off."""
    if dashboard_port and not importlib.util.find_spec("bokeh"):
        raise InputError("the dashboard needs bokeh; run `pip install bokeh`, or remove the site's dashboard_port")
    return {"dashboard": bool(dashboard_port), "dashboard_address": f"{LOOPBACK}:{dashboard_port or 0}"}


def address_of(interface: str) -> str:
    """This machine's IPv4 address on a network interface."""
    addresses = {}
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if entry.family == socket.AF_INET:
                addresses[name] = entry.address
    if interface not in addresses:
        raise InputError(
            f"{socket.gethostname()} has no network interface {interface}; {suggest(interface, addresses)}"
        )
    return addresses[interface]


def make_key(folder: Path) -> Security:
    """A new key for mutual TLS, in a file that only its owner can read.

    dask's own temporary key passes through files that others can read, and its certificate is
    refused by a node whose clock is a second behind.
    """
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "mlmf-hpc")])
    now = datetime.datetime.now(datetime.UTC)
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - datetime.timedelta(days=1),
        not_valid_after=now + datetime.timedelta(days=3650),
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    descriptor = os.open(folder / "key.pem", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with open(descriptor, "wb") as file:
        file.write(key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()))
        file.write(certificate.public_bytes(pem))
    return use_key(folder)


def use_key(folder: Path) -> Security:
    """dask's TLS settings for the key that `make_key` wrote in this folder."""
    path = str(folder / "key.pem")
    return Security(
        require_encryption=True,
        tls_ca_file=path,
        tls_client_cert=path,
        tls_client_key=path,
        tls_scheduler_cert=path,
        tls_scheduler_key=path,
        tls_worker_cert=path,
        tls_worker_key=path,
    )
