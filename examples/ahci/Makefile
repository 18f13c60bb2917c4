# Needs an installed busdma: set PKG_CONFIG_PATH to PREFIX/lib/pkgconfig. The kit supplies main().
CFLAGS ?= -O2 -g
CFLAGS += -std=c11 -Wall -Wextra -Werror $(shell pkg-config --cflags busdma-freebsd)

all: ahci

ahci: ahd.c ahdreg.h
	$(CC) $(CFLAGS) ahd.c $(shell pkg-config --libs busdma-freebsd) -o $@
