import signal

import numpy as np
import pandas as pd
import pytest

import maxent_irl as irl
from maxent_irl.estimation import checkpoint
from tests.estimation.simulated import linear, sample
from tests.estimation.worker import launch, run


@pytest.mark.parametrize(
    ("case", "stage"), [("neural", "fit"), ("neural", "refit"), ("lbfgs", "fit"), ("nested", "fit")]
)
def test_an_interrupted_fit_resumes_where_it_stopped(tmp_path, monkeypatch, case, stage):
    def interrupt(progress):
        if (progress.stage, progress.step) == (stage, 3):
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "WORK_PER_WRITE", 0)
    with pytest.raises(KeyboardInterrupt):
        run(case, callback=interrupt, checkpoint=tmp_path / "state")
    seen = []
    resumed, whole = run(case, callback=seen.append, checkpoint=tmp_path / "state"), run(case)
    assert next((p.stage, p.step) for p in seen if p.stage != "start") == (stage, 3)
    if resumed.method == "training":
        assert resumed.to_dict() == whole.to_dict()
    else:
        pd.testing.assert_frame_equal(resumed.parameters, whole.parameters, rtol=1e-4, atol=1e-4)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


def test_a_killed_process_resumes_to_the_same_result(tmp_path):
    with launch(tmp_path, 5, ["neural"]) as process:
        process.communicate(timeout=300)
    assert process.returncode == -signal.SIGKILL
    seen = []
    resumed = run("neural", callback=seen.append, checkpoint=tmp_path / "neural.checkpoint")
    assert seen[0].step > 1 and resumed.to_dict() == run("neural").to_dict()


def test_a_file_of_another_fit_is_refused_and_kept(tmp_path):
    (network, trips), path = sample(), tmp_path / "state"
    irl.fit(linear(), network, trips, checkpoint=path)
    content, tolled = path.read_bytes(), network.with_columns({"toll": np.ones(network.num_links)})
    for part, arguments, options in [
        ("trips", (linear(), network, trips[:100]), {}),
        ("network", (linear(), tolled, trips), {}),
        ("model", (linear(discount=0.9), network, trips), {}),
        ("fixed values", (linear(), network, trips), {"fixed": {"toll": -1}}),
        ("optimizer", (linear(), network, trips), {"optimizer": irl.Training()}),
    ]:
        with pytest.raises(irl.InputError, match=f"differs in its {part}"):
            irl.fit(*arguments, checkpoint=path, **options)
    assert path.read_bytes() == content
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(irl.InputError, match="damaged"):
        irl.fit(linear(), network, trips, checkpoint=path)
