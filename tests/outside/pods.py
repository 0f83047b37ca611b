"""Containers from manifests, run as processes with their exact arguments, variables, paths and user.

Each pod has a network namespace on a private bridge, and each container a root folder with its volumes. It needs root.
"""

import base64
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from typing import Any

from cluster import DEADLINE_SECONDS

Manifest = dict[str, Any]

HUB_ADDRESS = "10.77.0.1"


def ip(line: str) -> None:
    subprocess.run(["ip", *line.split()], check=True)


class Node:
    def __init__(self, folder: Path, manifests: list[Manifest], services: dict[str, list[str]]) -> None:
        self.folder, self.manifests, self.services = folder, manifests, services
        self.namespaces: list[str] = []
        self.processes: list[subprocess.Popen[bytes]] = []
        self.hub = self._namespace("hub")
        ip(f"-n {self.hub} link add name hub type bridge")
        ip(f"-n {self.hub} address add {HUB_ADDRESS}/24 dev hub")
        ip(f"-n {self.hub} link set hub up")

    def _namespace(self, name: str) -> str:
        namespace = f"tallyline-{os.getpid()}-{name}"
        ip(f"netns add {namespace}")
        self.namespaces.append(namespace)
        ip(f"-n {namespace} link set lo up")
        return namespace

    def _data(self, name: str) -> dict[str, str]:
        found = next(it for it in self.manifests if it["metadata"]["name"] == name and "data" in it)
        is_secret = found["kind"] == "Secret"
        return {key: base64.b64decode(value).decode() if is_secret else value for key, value in found["data"].items()}

    def _root(self, name: str, pod: Manifest, container: Manifest) -> Path:
        root, binary = self.folder / name, os.environ["TALLYLINE_BINARY"]
        libraries = re.findall(r"/\S+", subprocess.run(["ldd", binary], capture_output=True, text=True).stdout)
        for path in ["/proc", "/etc", *(str(Path(library).parent) for library in libraries)]:
            (root / path[1:]).mkdir(parents=True, exist_ok=True)
        for library in libraries:
            shutil.copy(library, root / library[1:])
        shutil.copy(binary, root / "tallyline")
        hosts = [f"{address} {service}\n" for service, addresses in self.services.items() for address in addresses]
        (root / "etc/hosts").write_text("".join(hosts))
        (root / "etc/host.conf").write_text("multi on\n")
        for mount in container["volumeMounts"]:
            volume, folder = (
                next(it for it in pod["volumes"] if it["name"] == mount["name"]),
                root / mount["mountPath"][1:],
            )
            folder.mkdir(parents=True)
            if "emptyDir" in volume:
                folder.chmod(0o777)
                continue
            for key, value in self._data(
                volume.get("secret", {}).get("secretName") or volume["configMap"]["name"]
            ).items():
                (folder / key).write_text(value)
        return root

    def _variables(self, container: Manifest, fields: dict[str, str]) -> dict[str, str]:
        variables = {}
        for service, addresses in self.services.items():
            prefix, url = service.upper().replace("-", "_"), f"tcp://{addresses[0]}:7400"
            variables |= {f"{prefix}_PORT": url, f"{prefix}_PORT_7400_TCP": url, f"{prefix}_PORT_7400_TCP_PORT": "7400"}
            variables |= {f"{prefix}_SERVICE_HOST": addresses[0], f"{prefix}_SERVICE_PORT": "7400"}
        for variable in container["env"]:
            [(kind, source)] = variable["valueFrom"].items()
            is_field = kind == "fieldRef"
            variables[variable["name"]] = (
                fields[source["fieldPath"]] if is_field else self._data(source["name"])[source["key"]]
            )
        return variables

    def start(self, name: str, address: str, pod: Manifest, container: Manifest) -> "subprocess.Popen[bytes]":
        namespace, wire = self._namespace(name), f"wire{len(self.namespaces)}"
        ip(f"-n {self.hub} link add {wire} master hub up type veth peer name eth0 netns {namespace}")
        ip(f"-n {namespace} address add {address}/24 dev eth0")
        ip(f"-n {namespace} link set eth0 up")
        variables = self._variables(container, {"metadata.name": name, "status.podIP": address})
        arguments = [re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], it) for it in container["args"]]
        user = [f"--setuid={pod['securityContext']['runAsUser']}", f"--setgid={pod['securityContext']['runAsGroup']}"]
        jail = ["unshare", "--mount-proc", f"--root={self._root(name, pod, container)}", *user]
        return self.spawn(namespace, [*jail, "/tallyline", *arguments], variables)

    def spawn(self, namespace: str, command: list[str], variables: dict[str, str]) -> "subprocess.Popen[bytes]":
        environment = {"PATH": os.environ["PATH"], **variables}
        self.processes.append(subprocess.Popen(["ip", "netns", "exec", namespace, *command], env=environment, cwd="/"))
        return self.processes[-1]

    def call(self, url: str, token: str = "", body: Any = None) -> tuple[int, str]:
        """The status is 0 if there is no answer."""
        curl = ["curl", "-s", "--noproxy", "*", "-m", str(DEADLINE_SECONDS), "-w", "%{http_code}", "--location-trusted"]
        curl += ["-H", f"Authorization: Bearer {token}", url, *([] if body is None else ["-d", json.dumps(body)])]
        text = subprocess.run(["ip", "netns", "exec", self.hub, *curl], capture_output=True, text=True).stdout
        return int(text[-3:]), text[:-3]

    def stop(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()
        for namespace in self.namespaces:
            ip(f"netns delete {namespace}")
