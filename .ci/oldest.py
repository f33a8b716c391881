"""Print pip constraints that hold each dependency at the oldest release that we allow."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in (*project["dependencies"], *extras["heic"], *extras["onnx"]):
    if bounded := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
        name, version = bounded.groups()
        print(f"{name}=={version}.*" if "." in version else f"{name}=={version}.0.*")
# Later releases need protobuf 6 and do not say so, while TensorFlow 2.19 needs protobuf 5.
print("tensorflow-metadata==1.17.*")
