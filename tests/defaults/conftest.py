import pytest
from generated_histories import generate_history


@pytest.fixture(scope="session")
def rated():
    """40 generated quarters of three cohorts under one persistent factor."""
    return generate_history([-5.5, -4.5, -3.5], [0.7, 0.6, 0.4], 40, 0.8, [900, 600, 300], seed=3)[0]


@pytest.fixture
def write(tmp_path):
    def to_file(text, name="history.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return to_file


@pytest.fixture
def write_history(write):
    def to_file(history, name="history.csv"):
        rows = [
            f"{label},{segment},{history.obligors[t, i]:.0f},{history.defaults[t, i]:.0f}"
            for t, label in enumerate(history.labels)
            for i, segment in enumerate(history.segments)
        ]
        return write("\n".join(["quarter,rating,obligors,defaults", *rows]), name)

    return to_file
