# Puts the tools that e2e/setup installs on the PATH of one recipe line.
TOOLS = tools=$$(e2e/setup) && export PATH=$$tools/bin:$$PATH PYTHONDONTWRITEBYTECODE=1 &&

.PHONY: test lint release e2e generate bench

test:
	cargo test --workspace

lint:
	cargo fmt --all --check
	cargo fmt --manifest-path bench/kernels/Cargo.toml --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy --manifest-path bench/kernels/Cargo.toml --target-dir target --locked -- -D warnings
	$(TOOLS) shellcheck .ci/run bench/setup e2e/setup e2e/rig/boot-node && ruff format --check . && ruff check . && mypy

release:
	cargo build --release --workspace --locked

e2e: release
	$(TOOLS) PYTHONPATH=e2e python -m rig.kubernetes pytest --exitfirst e2e/kubernetes
	$(TOOLS) pytest

generate:
	REWEAVE_GENERATE=1 cargo test --workspace generated_files_are_current

bench: $(addprefix bench-,repair s3 kernels planning memory slow scale listing papers)

bench-%: release
	tools=$$(bench/setup) && PATH=$$tools/bin:$$PATH PYTHONDONTWRITEBYTECODE=1 PYTHONPATH=e2e python bench/$*.py
