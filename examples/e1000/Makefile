# Needs an installed busdma: set PKG_CONFIG_PATH to PREFIX/lib/pkgconfig.
CFLAGS ?= -O2 -g
CFLAGS += -std=c11 -Wall -Wextra -Werror $(shell pkg-config --cflags busdma)
SOURCES = if_em.c main.c mbuf.c

all: e1000 e1000-static

e1000: $(SOURCES) $(wildcard *.h)
	$(CC) $(CFLAGS) $(SOURCES) $(shell pkg-config --libs busdma) \
	    -Wl,-rpath,$(shell pkg-config --variable=prefix busdma)/lib -o $@

e1000-static: $(SOURCES) $(wildcard *.h)
	$(CC) $(CFLAGS) $(SOURCES) $(subst -lbusdma,-l:libbusdma.a,$(shell pkg-config --static --libs busdma)) \
	    -Wl,--gc-sections -o $@
