"""Loan files written field by field, independently of the generator."""

import pytest

from obligor.lib.loans.generate import generate_loan_files
from obligor.lib.loans.tape import read_loans


class LoanFiles:
    """Collects loans, and writes them in the 32/32 layout or in that of Release 47."""

    def __init__(self, folder):
        self.folder, self.originations, self.rows = folder, [], []

    def loan(self, statuses=(0, 0, 0), balance=100_000, start=(2010, 1), loan=None, fico=700, exit=None):
        """One row per status from `start`; None skips a month. `exit` is the last row, in old signs."""
        loan = loan or f"F10Q1{len(self.originations) + 1:07d}"
        first = 12 * start[0] + start[1] - 1
        self.originations.append((loan, fico, written(first)))
        balances = balance if isinstance(balance, list) else [balance] * len(statuses)
        for age, (status, owed) in enumerate(zip(statuses, balances, strict=True), start=1):
            if status is not None:
                month = written(first + age - 1)
                self.rows.append({1: loan, 2: month, 3: owed, 4: status, 5: age, 6: 360 - age, 11: "5.750"})
        if exit:
            self.rows[-1] |= {3: 0, 10: self.rows[-1][2], 27: balances[-1]} | exit
        return self

    def write(self, new=False, width=None):
        self.folder.mkdir(exist_ok=True)
        tail = "OTHER|N|||N|7|N|9999" if new else "Bank, N.A.|Other servicers|||9||2|N|7"
        origination = [
            f"{fico}|{month}|N|204001||000|1|P|80|999|100000|80|5.750|R|N|FRM|GA|SF|30300|{loan}|P|360|02|{tail}"
            for loan, fico, month in self.originations
        ]
        performance = []
        for row in self.rows:
            if new:
                flipped = {n: -row[n] for n in range(14, 23) if isinstance(row.get(n), int | float)}
                row = row | flipped | {4: str(row[4]).zfill(2), 34: "OTHER"}
            fields = range(1, (width or (35 if new else 32)) + 1)
            performance.append("|".join(str(row.get(number, "")) for number in fields))
        paths = self.folder / "a.txt", self.folder / "b.txt"
        for path, lines in zip(paths, (origination, performance), strict=True):
            path.write_text("".join(line + "\n" for line in lines))
        return paths

    def read(self, new=False, width=None, **options):
        return read_loans(self.write(new, width), workspace=self.folder / ".obligor", **options)


def written(month):
    return month // 12 * 100 + month % 12 + 1


@pytest.fixture
def files(tmp_path):
    return LoanFiles(tmp_path / "files")


@pytest.fixture
def read(tmp_path):
    return lambda paths, **options: read_loans(paths, workspace=tmp_path / ".obligor", **options)


@pytest.fixture(scope="session")
def generated(tmp_path_factory):
    return generate_loan_files(tmp_path_factory.mktemp("generated"), 3000, seed=3, years=range(2006, 2008))


@pytest.fixture(scope="session")
def tape(generated, tmp_path_factory):
    return read_loans(generated.paths, workspace=tmp_path_factory.mktemp("workspace"))
