"""Folders on an object store, which moto serves here as MinIO would."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from moto.core.serialize import TimestampSerializer
from moto.server import ThreadedMotoServer
from pyarrow import fs

from read import panels
from tdg.read.options import ReadOptions
from tdg.read.subjects import Linked, open_subjects
from tdg.read.table import open_table
from tdg.table.source import from_table


@pytest.fixture
def store(monkeypatch):
    """It lists times in milliseconds, and gives whole seconds for one object."""
    monkeypatch.setattr(TimestampSerializer, "ISO8601_MICRO_ZEROED", "%Y-%m-%dT%H:%M:%S.437Z")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    address = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {"ENDPOINT_URL": address, "EC2_METADATA_DISABLED": "true", "REGION": "us-east-1"}
    for key, value in (settings | {"ACCESS_KEY_ID": "a", "SECRET_ACCESS_KEY": "b"}).items():
        monkeypatch.setenv(f"AWS_{key}", value)
    s3 = fs.S3FileSystem(
        access_key="a", secret_key="b", region="us-east-1", endpoint_override=address,
        allow_bucket_creation=True,
    )  # fmt: skip
    s3.create_dir("plots")
    yield s3
    server.stop()


def test_a_folder_and_a_vcf_on_a_store(store, tmp_path):
    pq.write_table(
        pa.table({"line": ["L01", "L02"]}), "plots/all/site=a/0.parquet", filesystem=store
    )
    store.open_output_stream("plots/all/site=a_$folder$").close()
    [listed] = store.get_file_info(fs.FileSelector("plots/all/site=a"))
    assert listed.mtime_ns != store.get_file_info(listed.path).mtime_ns
    source = open_table("s3://plots/all", folder=str(tmp_path))
    [batch] = source.pieces[0].read(["line", "site"], 10)
    assert batch.to_pydict() == {"line": ["L01", "L02"], "site": ["a", "a"]} and not source.notes
    with store.open_output_stream("plots/a.vcf.gz", compression=None) as file:
        file.write(panels.panel_vcf(tmp_path / "a.vcf.gz").read_bytes())
    linked = Linked(from_table(pa.table(batch)), "line")
    table = open_subjects("s3://plots/a.vcf.gz", linked, ReadOptions(), "s3://plots/scratch")
    [doses] = table.pieces[0].read(["snp3"], 100)
    assert doses.to_pandas().snp3.equals(panels.DOSES.snp3.reset_index(drop=True))
