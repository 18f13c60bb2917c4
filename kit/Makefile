# The kit is built on the C library that is installed in PREFIX, and is installed beside it.
#
#   make install    the headers, libbusdma-freebsd.a and its pkg-config file
#   make check      the tests, under AddressSanitizer; they need QEMU
#   make lint       cppcheck and shellcheck
PREFIX ?= /usr/local
BUILD ?= build
CFLAGS ?= -O1 -g
export PREFIX

NAME = busdma-freebsd
LIBRARY = ../crates/busdma-capi
# What FreeBSD's kernel is built with, and its drivers rely on. An undeclared function would otherwise link to the
# C library's of the same name.
KERNEL = -D_KERNEL -DINVARIANTS -D_DEFAULT_SOURCE -fno-strict-aliasing -fwrapv -Wno-pointer-sign \
    -Werror=implicit-function-declaration
COMPILE = $(CC) -std=c11 -fPIC -MMD $(KERNEL) -Iinclude -I$(BUILD)/aliases -I"$$PREFIX/include" $(CFLAGS) \
    -ffile-prefix-map="$$PWD"=$(NAME)
SANITIZE = -fsanitize=address,undefined -fno-sanitize-recover=all

OBJECTS = $(patsubst %.c,$(BUILD)/%.o,$(wildcard src/*.c src/*/*.c))
CHECKED = $(patsubst %.c,$(BUILD)/checked/%.o,$(wildcard src/*.c tests/*.c) rig.c)
vpath rig.c $(LIBRARY)/tests/suite

# A program takes only the members that it needs, so one with a main() does not get a ready-made test's.
$(BUILD)/lib$(NAME).a: $(OBJECTS)
	rm -f $@
	$(AR) qcsD $@ $^

$(BUILD)/aliases: aliases write-aliases
	rm -rf $@
	./write-aliases $@

$(BUILD)/%.o: %.c | $(BUILD)/aliases
	@mkdir -p $(@D)
	$(COMPILE) -c $< -o $@

$(BUILD)/checked/%.o: %.c | $(BUILD)/aliases
	@mkdir -p $(@D)
	$(COMPILE) -O0 -Wall -Wextra -Werror $(SANITIZE) -I$(LIBRARY)/tests/suite -c $< -o $@

install: $(BUILD)/lib$(NAME).a
	rm -rf "$$PREFIX/include/$(NAME)"
	cp -pR include "$$PREFIX/include/$(NAME)"
	cp -pR $(BUILD)/aliases/. "$$PREFIX/include/$(NAME)"
	cp $< "$$PREFIX/lib"
	{ grep -E '^(prefix=|Version:)' "$$PREFIX/lib/pkgconfig/busdma.pc" && sed 's/@KERNEL@/$(KERNEL)/' $(NAME).pc.in; } \
	    >"$$PREFIX/lib/pkgconfig/$(NAME).pc"

check: $(CHECKED)
	$(CC) $(SANITIZE) $^ "$$PREFIX/lib/libbusdma.a" -lpthread -ldl -lm -o $(BUILD)/cases
	tests/run $(BUILD)/cases $(CASES)

# cppcheck does not follow #include_next, so it is given both headers of each such pair. Nor does it know %b and %D.
# Also suppressed: a header's locals against its user's names, callbacks' given types, the two ends of a linker set,
# and the library's batch of pieces, which is only written.
lint:
	shellcheck write-aliases tests/run
	cppcheck --quiet --error-exitcode=1 --enable=warning,style,performance,portability --std=c11 \
	    -D__STDC_HOSTED__=1 '-D__has_include(header)=0' '-D__has_include_next(header)=0' \
	    -I include -I $(LIBRARY)/include -I $(LIBRARY)/tests/suite \
	    --include=/usr/include/$(shell $(CC) -print-multiarch)/sys/queue.h --include=include/sys/queue.h \
	    $(foreach tree,$(LIBRARY) .,$(foreach name,systm kernel mutex bus,--include=$(tree)/include/sys/$(name).h)) \
	    --suppress='shadowFunction:*.h' --suppress='shadowVariable:*.h' --suppress='constParameter:tests/*' \
	    --suppress='unusedStructMember:*/taskqueue.c' --suppress='wrongPrintfScanfArgNum:*/helpers.c' \
	    --suppress=comparePointers:tests/boot.c --suppress='ctuuninitvar:*/source.h' \
	    src tests ../examples/ahci ../examples/e1000 ../xtask/vfio-guest/interrupts.c

clean:
	rm -rf $(BUILD)

.PHONY: install check lint clean
-include $(OBJECTS:.o=.d) $(CHECKED:.o=.d)
