"""Anchored experts that wake on actors, which are then lost twice, and in a run that is resumed."""

import pyarrow as pa
import pytest
from cluster_support import USES_RAY, assert_same_rounds, interrupt, play, write_files
from quadrature import crowded_sample

pytestmark = USES_RAY


@pytest.mark.slow
def test_lost_actors_and_a_resumption_change_nothing(cluster, tmp_path):
    X, y, _ = crowded_sample(240, 2)
    data = write_files(pa.table({"a": X[:, 0], "b": X[:, 1], "label": y}), tmp_path / "data", 3)
    woken_at = play(data, tmp_path / "reference")["diagnostics"]["families"]["anchored"]["woken_at"]
    assert 20 < woken_at < 160
    events = {woken_at + 4: cluster.kill_worker, woken_at + 16: cluster.kill_worker, 200: interrupt}
    with pytest.raises(KeyboardInterrupt):
        play(data, tmp_path / "out", events, workers=2, address=cluster.address)
    summary = play(data, tmp_path / "out", resume=True, workers=1, address=cluster.address)
    assert summary["diagnostics"]["checkpoints"]["resumed_at_row"] > woken_at
    assert not summary["diagnostics"]["checkpoints"]["replayed"]
    assert_same_rounds(tmp_path / "out", tmp_path / "reference")
