# Puts the tools that e2e/setup installs on the PATH of one recipe line.
TOOLS = tools=$$(e2e/setup) && export PATH=$$tools/bin:$$PATH PYTHONDONTWRITEBYTECODE=1 &&
ON_KUBERNETES = PYTHONPATH=e2e python -m rig.kubernetes pytest

# `make e2e PROFILE=release` tests the programs exactly as they are shipped.
PROFILE = e2e

# What `make soak` runs. `make soak SEEDS=7..8` replays one seed, and nothing else.
SEEDS = 0..2000
SOAK_PROFILE = soak

# How long `make fuzz` gives each target. `make fuzz TARGETS=records` picks some.
FUZZ_SECONDS = 60

.PHONY: test lint release programs tools e2e e2e-kubernetes e2e-builds e2e-hosts s3-tests soak soak-kubernetes soak-upgrade fuzz fixture generate bench

test:
	cargo test --workspace

lint:
	cargo fmt --all --check
	cargo fmt --manifest-path bench/kernels/Cargo.toml --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --manifest-path bench/kernels/Cargo.toml --target-dir target --locked -- -D warnings
	$(TOOLS) shellcheck .ci/* bench/setup e2e/setup e2e/rig/boot-node fuzz/instrument fuzz/run && actionlint
	$(TOOLS) ruff format --check . && ruff check . && mypy

release:
	cargo build --release --workspace --locked

# Static, as the image has them.
programs:
	RUSTC_WORKSPACE_WRAPPER=$(CURDIR)/.ci/link-statically cargo build --profile $(PROFILE) --workspace --locked

tools:
	e2e/setup

# The tests on Kubernetes leave a core free, and those that build things have no deadlines to miss on it.
e2e:
	$(MAKE) --jobs=2 --output-sync e2e-kubernetes e2e-builds
	$(MAKE) e2e-hosts

e2e-kubernetes e2e-builds e2e-hosts s3-tests soak-kubernetes soak-upgrade fixture: export REWEAVE_PROFILE = $(PROFILE)

# These share one Kubernetes and one StorageCluster, so they take turns, and the first failure ends them.
e2e-kubernetes: programs tools
	$(TOOLS) $(ON_KUBERNETES) --exitfirst -k '$(TESTS)' e2e/kubernetes

e2e-builds: programs tools
	$(TOOLS) nice -n 19 pytest -k '$(TESTS)' e2e/builds

# Three at a time keep two cores busy. More would starve those that have deadlines.
e2e-hosts: programs tools
	$(TOOLS) pytest --numprocesses=3 --maxschedchunk=1 -k '$(TESTS)' e2e/tests

# `make s3-tests S3_TESTS=DIR` runs a checkout of ceph/s3-tests.
s3-tests: programs tools
	$(TOOLS) PYTHONPATH=e2e python -m rig.s3_tests '$(S3_TESTS)' -k '$(TESTS)'

soak: $(if $(filter file,$(origin SEEDS)),soak-kubernetes soak-upgrade fuzz)
	REWEAVE_SEEDS=$(SEEDS) cargo test --workspace --profile $(SOAK_PROFILE) --test simulation -- --show-output

# Each needs a Kubernetes of its own.
soak-kubernetes: programs tools
	$(TOOLS) $(ON_KUBERNETES) --capture=no e2e/kubernetes/soak_replacement.py
	$(TOOLS) REWEAVE_IP_FAMILIES=6 $(ON_KUBERNETES) e2e/kubernetes/soak_families.py
	$(TOOLS) REWEAVE_IP_FAMILIES=4,6 $(ON_KUBERNETES) e2e/kubernetes/soak_families.py

# The first run builds the last release from git, unless REWEAVE_OLD_PROGRAMS names a folder with its programs.
soak-upgrade: programs tools
	$(TOOLS) pytest --capture=no e2e/soak
	$(TOOLS) $(ON_KUBERNETES) e2e/kubernetes/soak_upgrade.py
	$(TOOLS) $(ON_KUBERNETES) --capture=no e2e/kubernetes/soak_chart.py

fuzz:
	fuzz/run $(if $(KEEP),--keep) $(FUZZ_SECONDS) $(TARGETS)

# Makes the newest cluster in cli/tests/stored again, which is allowed only until its format is released.
fixture: programs tools
	$(TOOLS) PYTHONPATH=e2e python -m rig.fixture

generate:
	REWEAVE_GENERATE=1 cargo test --workspace generated_files_are_current

bench: $(addprefix bench-,repair local uneven live s3 kernels planning memory slow limping calls copies listing versions tenants scale postgres idle archive recover papers)

bench-%: release
	tools=$$(bench/setup) && PATH=$$tools/bin:$$PATH PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=e2e python bench/$*.py
