# Needs an installed busdma: set PKG_CONFIG_PATH to PREFIX/lib/pkgconfig. The kit supplies main().
CFLAGS ?= -O2 -g
CFLAGS += -std=c11 -Wall -Wextra -Werror $(shell pkg-config --cflags busdma-freebsd)

all: e1000 e1000-static

e1000: if_em.c if_emreg.h
	$(CC) $(CFLAGS) if_em.c $(shell pkg-config --libs busdma-freebsd) -o $@

e1000-static: if_em.c if_emreg.h
	$(CC) $(CFLAGS) if_em.c $(patsubst -lbusdma,-l:libbusdma.a,$(shell pkg-config --static --libs busdma-freebsd)) \
	    -Wl,--gc-sections -o $@
