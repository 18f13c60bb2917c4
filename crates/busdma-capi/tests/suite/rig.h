/* What the cases share. Each case runs in a process of its own, and fails on a finding that it has not taken. */
#ifndef RIG_H
#define RIG_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>

#include <busdma/freebsd.h>

struct test_case {
	const char *file, *name, *machine, *panic;
	void (*run)(void);
	struct test_case *next;
};

void add_case(struct test_case *test);

#define CASE(name, machine, panic)							\
	static void name(void);								\
	__attribute__((constructor)) static void add_##name(void)			\
	{										\
		static struct test_case test = { __FILE__, #name, machine, panic, name, NULL };	\
		add_case(&test);							\
	}										\
	static void name(void)

#define TEST(name) CASE(name, "direct", "")
#define TEST_ON(machine, name) CASE(name, machine, "")
#define TEST_EVERYWHERE(name) CASE(name, "*", "")
#define TEST_PANICS(message, name) CASE(name, "direct", message)

void check_equal(long long left, long long right, const char *text, const char *site);
#define EQUAL(left, right) check_equal((long long)(left), (long long)(right), #left " == " #right, BUSDMA_SITE)
#define CHECK(condition) EQUAL(!!(condition), 1)
#define OK(call) EQUAL(call, 0)
#define SAME_TEXT(left, right) OK(strcmp(left, right))
/* Polls. The case's alarm ends a wait that is in vain. */
#define AWAIT(condition) while (!(condition)) nap(1)

/* Takes the findings, which must be one of that kind, at that line of the calling file. */
void check_finding(const char *kind, const char *file, int line);
#define FINDING(kind, line) check_finding(kind, __FILE__, line)
/* The same in two steps. The first writes to the 512 bytes at its argument. */
busdma_finding_t describe_finding;
void check_described(const char *found, const char *kind, const char *file, int line);

void nap(int ticks);
/* On a clock that is never set. */
long long milliseconds(void);
/* A destroy waits a second for the tag's lock function, which a busy host can outlast. This then asks again. */
void destroy_patiently(bus_dma_tag_t tag);

#define PAGE 4096
#define LOW32 BD_LOWADDR(BUS_SPACE_MAXADDR_32BIT)
#define DEVICE busdma_sim_device()
#define PARENT bus_get_dma_tag(DEVICE)

/* Page-aligned, each byte of which differs from its neighbours and from those a page away. */
char *pages(size_t count);

/* The rig unloads and destroys these at the end. */
bus_dma_tag_t new_tag(const bus_dma_param_t *params, unsigned int count);
bus_dmamap_t new_map(bus_dma_tag_t tag);
#define TAG(...) new_tag((const bus_dma_param_t[]){ __VA_ARGS__ }, \
	sizeof((const bus_dma_param_t[]){ __VA_ARGS__ }) / sizeof(bus_dma_param_t))

/* What a callback was told. */
struct result {
	atomic_int calls;
	int nseg, error;
	bus_size_t mapsize;
	bus_dma_segment_t segs[64];
};

bus_dmamap_callback_t record;
/* It then overwrites the segments, as a driver does that converts them in place. */
bus_dmamap_callback_t record_and_scribble;
bus_dmamap_callback2_t record2;
/* Clears a result, and loads into it. */
#define LOAD(tag, map, buf, len, into, flags) \
	bus_dmamap_load(tag, map, buf, len, record, memset(into, 0, sizeof(struct result)), flags)

/* The device moves `len` bytes through the segments, which must have room. */
void device_reads(const struct result *result, void *dst, size_t len);
void device_writes(const struct result *result, const void *src, size_t len);
/* The load succeeded with just `len` bytes, which after a PREWRITE are `expected`. Unloads the map. */
void check_sent(bus_dma_tag_t tag, bus_dmamap_t map, const struct result *result,
    const void *expected, size_t len);

#endif
