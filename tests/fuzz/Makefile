# The fuzzers need clang, whatever compiler builds the rest, so they are built apart.
#   make -C tests/fuzz && build/fuzz/fuzz_blade -close_fd_mask=2 -max_total_time=600
OUT ?= ../../build/fuzz
SRC := ../../src
CC := clang
CFLAGS := -std=gnu11 -O1 -g -Wall -Wextra -I$(SRC) -D_GNU_SOURCE -DMEMBLADE_VERSION='"fuzz"' \
	-fsanitize=address,undefined -fno-sanitize-recover=all
LIBS := -ljansson -l:liblz4.a -lssl -lcrypto -lxxhash

SOURCES := $(addprefix $(SRC)/base/,closer.c file.c free_memory.c id_index.c log.c loop.c message.c page.c \
		priority.c text_file.c units.c) $(SRC)/service/json_values.c \
	$(filter-out %/blade.c,$(wildcard $(SRC)/blade/*.c)) \
	$(filter-out $(SRC)/net/fabric%,$(wildcard $(SRC)/proto/*.c $(SRC)/net/*.c)) \
	$(SRC)/net/fabric_absent.c $(wildcard $(SRC)/store/wire/*.c)
OBJECTS := $(SOURCES:$(SRC)/%.c=$(OUT)/%.o)
HASHES := $(OUT)/base/page_hash_avx2.o $(OUT)/base/page_hash_sse2.o

all: $(patsubst %.c,$(OUT)/%,$(wildcard fuzz_*.c))

$(OBJECTS): CFLAGS += -fsanitize=fuzzer-no-link
$(HASHES): CFLAGS := -O2 -I$(SRC)

$(OBJECTS) $(HASHES): $(OUT)/%.o: $(SRC)/%.c
	@mkdir -p $(@D)
	$(CC) $(CFLAGS) -MMD -MP -c $< -o $@

$(OUT)/fuzz_%: fuzz_%.c input.h $(OBJECTS) $(HASHES)
	$(CC) $(CFLAGS) -fsanitize=fuzzer $(filter-out %.h,$^) $(LIBS) -o $@

-include $(OBJECTS:.o=.d)
