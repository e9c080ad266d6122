# A thin front for Meson and scripts/. docs/contributing.md describes the targets.

BUILD ?= build
PREFIX ?= /usr/local
export MEMBLADE_BUILD = $(BUILD)

.PHONY: all test test-long lint demo soak paper install uninstall deb rpm clean

all: $(BUILD)/build.ninja
	ninja -C $(BUILD)

$(BUILD)/build.ninja:
	scripts/install-packages build
	meson setup $(BUILD) --prefix=$(PREFIX) --libdir=lib

test:
	scripts/install-packages build demo test
	scripts/test

test-long:
	scripts/install-packages build demo test deb long
	$(MAKE) all
	/usr/bin/python3 -m pytest -m long

lint:
	scripts/install-packages build test
	scripts/lint

demo:
	scripts/install-packages build demo
	$(MAKE) all
	scripts/demo

soak: all
	scripts/install-packages test
	/usr/bin/python3 tests/system/soak.py $(if $(FAULTS),--faults $(FAULTS)) $(if $(SEED),--seed $(SEED))

paper:
	scripts/install-packages build demo
	$(MAKE) all
	scripts/paper $(if $(filter-out 0,$(PEERS)),--peers) $(if $(PRICES),--prices "$(PRICES)")

install: $(BUILD)/build.ninja
	meson configure $(BUILD) --prefix=$(PREFIX) --libdir=lib
	DESTDIR=$(DESTDIR) meson install -C $(BUILD)
	@[ -n "$(DESTDIR)" ] || echo "Next: sudo $(PREFIX)/bin/memblade-setup host (or proxmox, or libvirt)"

uninstall:
	DESTDIR=$(DESTDIR) packaging/uninstall $(PREFIX)

deb:
	scripts/install-packages build deb
	packaging/build-deb $(BUILD)

rpm:
	scripts/install-packages build rpm
	packaging/build-rpm $(BUILD)

clean:
	rm -rf $(BUILD) $(BUILD)-*
