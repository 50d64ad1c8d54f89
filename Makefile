# `make help` lists the targets.

PREFIX ?= /usr/local
DESTDIR ?=
# The cargo profile of the programs, which the tests exercise too: release or dev.
PROFILE ?= release
# Which benchmarks to run, such as BENCH='disk soak'.
BENCH ?= $(sort $(patsubst tests/src/bin/bench-%,%,$(basename $(wildcard tests/src/bin/bench-*))))
# The Debian architecture that `make deb` and `make image` are for, if it is not this machine's: arm64 or amd64.
ARCH ?=

TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
BUILT := $(TARGET_DIR)/$(patsubst dev,debug,$(PROFILE))
export RESERV_PROGRAMS := $(abspath $(BUILT))

CPU.arm64 := aarch64
CPU.amd64 := x86_64
CPU := $(filter-out $(shell uname -m),$(if $(ARCH),$(or $(CPU.$(ARCH)),$(error ARCH is arm64 or amd64, not '$(ARCH)'))))
TRIPLE := $(CPU:%=%-unknown-linux-gnu)
PACKED := $(TARGET_DIR)/$(TRIPLE:%=%/)$(notdir $(BUILT))

.PHONY: build help install uninstall deb image probes demo vm test test-systems test-cluster test-kubelet bench packed-programs programs-under-test vm-packages test-packages

build: programs-of-reserv programs-of-reserv-kube ## Build the programs and libraries

# What cargo builds for each Debian package. The tests run these very builds.
PACKAGE := reserv
CRATES.reserv := reservd reserv-tools reserv-nfs reserv-preload reserv-c
CRATES.reserv-kube := reserv-kube

programs-of-%:
	$(if $(CRATES.$*),,$(error PACKAGE is reserv or reserv-kube, not '$*'))
	cargo build --profile $(PROFILE) $(addprefix -p ,$(CRATES.$*) reserv-packaging) \
	    --no-default-features --features reserv-packaging/$*

# The manuals are written by a program, so that is built for this machine too.
packed-programs: $(if $(CPU),,programs-of-$(PACKAGE))
ifneq ($(CPU),)
	@echo crossbuild-essential-$(ARCH) | tests/scripts/install-packages -
	packaging/cross-cargo $(TRIPLE) build --profile $(PROFILE) $(addprefix -p ,$(CRATES.$(PACKAGE)))
	cargo build --profile $(PROFILE) $(addprefix -p ,$(CRATES.$(PACKAGE)) reserv-packaging) \
	    --no-default-features --features reserv-packaging/$(PACKAGE) --bin $(PACKAGE)-manuals
	cp $(BUILT)/$(PACKAGE)-manuals $(PACKED)/
endif

help: ## List these targets
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 18

# Under sudo there is often no cargo, and then what `make` built is installed.
install: $(if $(shell cargo --version 2>/dev/null),build) ## Install below PREFIX, inside DESTDIR if that is set
	packaging/install '$(BUILT)' '$(DESTDIR)' '$(PREFIX)'

uninstall: ## Stop the daemon and remove those files
	packaging/uninstall '$(DESTDIR)' '$(PREFIX)'

deb: packed-programs ## Make the Debian package reserv, or PACKAGE=reserv-kube, in target/debian; ARCH=arm64 cross-builds
	@tests/scripts/install-packages packaging/packages.txt
	@PACKAGE=$(PACKAGE) ARCH=$(ARCH) packaging/deb '$(PACKED)' '$(TARGET_DIR)/debian'

image: packed-programs ## Make the container image in target/image, for `docker load`; ARCH=arm64 cross-builds
	@ARCH=$(ARCH) packaging/image '$(PACKED)' '$(TARGET_DIR)/image'

probes: ## Compile the BPF programs again, after a change to their C
	@tests/scripts/install-packages reservd/src/sight/bpf/packages.txt
	reservd/src/sight/bpf/build

demo: vm-packages ## Play an evening on a spinning disk in a VM, without reserv and with it
	cargo build --profile demo -p reservd -p reserv-tools -p reserv-load --bin reservd --bin reserv --bin reserv-load
	RESERV_PROGRAMS=$(abspath $(dir $(BUILT))demo) cargo run -p reserv-tests --bin reserv-demo -- $(if $(CHART),--chart $(CHART))

vm: vm-packages programs-under-test ## Open a shell in that VM, with /reserv mounted
	cargo run -p reserv-tests --bin reserv-vm

test: test-packages programs-under-test ## Run every test, or the test programs whose names match ONLY=PATTERN
	@tests/scripts/run-tests '$(ONLY)'

test-systems: test-packages programs-under-test ## Test ZFS, pools, other kernels, arm64 and the image, which takes an hour
	@tests/scripts/install-packages tests/systems-packages.txt reservd/src/sight/bpf/packages.txt
	$(MAKE) deb ARCH=arm64
	packaging/cross-cargo aarch64-unknown-linux-gnu build --profile $(PROFILE) -p reserv-load
	$(MAKE) image
	@TEST_SECONDS=7200 tests/scripts/run-tests '^systems_$(ONLY)'

test-cluster: test-packages programs-under-test ## Test reserv-kube against a real etcd, API server and scheduler
	@tests/scripts/install-packages kube/tests/packages.txt
	@folder=$$(kube/tests/find-cluster) && PATH="$$folder:$$PATH" tests/scripts/run-tests '^cluster-'

test-kubelet: test-packages programs-under-test ## Run pods under a real kubelet and containerd in the VM, which takes minutes
	@tests/scripts/install-packages kube/tests/packages.txt kube/benches/packages.txt
	@folder=$$(kube/tests/find-cluster) && PATH="$$folder:$$PATH" cargo test --workspace --bench kubelet \
	    --config 'target."cfg(unix)".runner = "tests/scripts/as-root"' -- --nocapture --test-threads=1

bench: test-packages programs-under-test ## Run every benchmark, or those in BENCH='NAME...'; RESUME=1 goes on with an earlier run
	$(if $(filter link programs protect volumes,$(BENCH)),@tests/scripts/install-packages tests/bench-packages.txt)
	cargo build --profile $(PROFILE) -p reserv-tests --bins
	@RESUME='$(RESUME)' tests/scripts/run-benchmarks '$(TARGET_DIR)/bench' $(BENCH)

# What ships, and beside it the example and the load generator.
programs-under-test: build
	cargo build --profile $(PROFILE) -p reserv-client --examples
	cargo build --profile $(PROFILE) -p reserv-load

vm-packages:
	@tests/scripts/install-packages tests/packages/base.txt tests/packages/disk.txt

test-packages:
	@tests/scripts/install-packages tests/packages/*.txt packaging/packages.txt
