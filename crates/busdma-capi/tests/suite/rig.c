/* `suite` lists the cases, and `suite NAME` runs one. */
#define _POSIX_C_SOURCE 200809L
#include <time.h>
#include <unistd.h>

#include "rig.h"

static struct test_case *cases;
static struct {
	bus_dma_tag_t tag;
	bus_dmamap_t map;
	void *memory;
} owned[64];
static size_t owned_count;

void
add_case(struct test_case *test)
{
	test->next = cases;
	cases = test;
}

void
check_equal(long long left, long long right, const char *text, const char *site)
{
	if (left != right) {
		fprintf(stderr, "%s: expected %s, but they are %lld and %lld\n", site, text, left, right);
		busdma_sim_findings(NULL, NULL);
		_exit(1);
	}
}

void
describe_finding(void *arg, const char *kind, const char *location, const char *text)
{
	(void)text;
	snprintf(arg, 512, "%s at %s", kind, location);
}

void
check_described(const char *found, const char *kind, const char *file, int line)
{
	char expected[512];

	snprintf(expected, sizeof(expected), "%s at %s:%d", kind, file, line);
	check_equal(strcmp(found, expected), 0, expected, found);
}

void
check_finding(const char *kind, const char *file, int line)
{
	char found[512] = "";

	check_equal(busdma_sim_findings(describe_finding, found), 1, "one finding", kind);
	check_described(found, kind, file, line);
}

void
nap(int ticks)
{
	nanosleep(&(struct timespec){ ticks / 1000, ticks % 1000 * 1000000L }, NULL);
}

long long
milliseconds(void)
{
	struct timespec now;

	OK(clock_gettime(CLOCK_MONOTONIC, &now));
	return (now.tv_sec * 1000LL + now.tv_nsec / 1000000);
}

void
destroy_patiently(bus_dma_tag_t tag)
{
	for (;;) {
		long long began = milliseconds();
		int error = bus_dma_tag_destroy(tag);

		if (error != EBUSY || milliseconds() - began < 1000) {
			OK(error);
			return;
		}
	}
}

static size_t
next_slot(void)
{
	CHECK(owned_count < sizeof(owned) / sizeof(owned[0]));
	return (owned_count++);
}

char *
pages(size_t count)
{
	char *memory = aligned_alloc(PAGE, count * PAGE);

	if (memory == NULL)
		abort();
	for (size_t i = 0; i < count * PAGE; i++)
		memory[i] = (char)(i % 251);
	owned[next_slot()].memory = memory;
	return (memory);
}

bus_dma_tag_t
new_tag(const bus_dma_param_t *params, unsigned int count)
{
	bus_dma_template_t t;
	bus_dma_tag_t tag;

	bus_dma_template_init(&t, PARENT);
	BUS_DMA_TEMPLATE_FILL(&t, BD_MAXSIZE(64 * PAGE), BD_NSEGMENTS(64));
	bus_dma_template_fill(&t, params, count);
	OK(bus_dma_template_tag(&t, &tag));
	return (owned[next_slot()].tag = tag);
}

bus_dmamap_t
new_map(bus_dma_tag_t tag)
{
	size_t slot = next_slot();

	OK(bus_dmamap_create(tag, 0, &owned[slot].map));
	owned[slot].tag = tag;
	return (owned[slot].map);
}

static void
clean_up(void)
{
	for (size_t i = owned_count; i-- > 0;)
		bus_dmamap_unload(owned[i].tag, owned[i].map);
	for (size_t i = owned_count; i-- > 0;) {
		if (owned[i].map != NULL)
			OK(bus_dmamap_destroy(owned[i].tag, owned[i].map));
		else if (owned[i].tag != NULL)
			destroy_patiently(owned[i].tag);
		free(owned[i].memory);
	}
}

void
record(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	struct result *result = arg;

	CHECK(nseg <= 64);
	/* As careless drivers do, it reads the first segment whatever happened. */
	result->segs[0] = segs[0];
	memcpy(result->segs, segs, (size_t)nseg * sizeof(*segs));
	result->nseg = nseg;
	result->error = error;
	result->calls++;
}

void
record_and_scribble(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	record(arg, segs, nseg, error);
	memset(segs, 0, (size_t)(nseg == 0 ? 1 : nseg) * sizeof(*segs));
}

void
record2(void *arg, bus_dma_segment_t *segs, int nseg, bus_size_t mapsize, int error)
{
	((struct result *)arg)->mapsize = mapsize;
	record(arg, segs, nseg, error);
}

static void
transfer(const struct result *result, bool writes, char *bytes, size_t len)
{
	size_t done = 0;

	for (int i = 0; i < result->nseg && done < len; i++) {
		const bus_dma_segment_t *seg = &result->segs[i];
		size_t part = seg->ds_len < len - done ? seg->ds_len : len - done;

		OK(writes ? busdma_sim_write(DEVICE, seg->ds_addr, bytes + done, part) :
		    busdma_sim_read(DEVICE, seg->ds_addr, bytes + done, part));
		done += part;
	}
	EQUAL(done, len);
}

void
device_reads(const struct result *result, void *dst, size_t len)
{
	transfer(result, false, dst, len);
}

void
device_writes(const struct result *result, const void *src, size_t len)
{
	transfer(result, true, (char *)(uintptr_t)src, len);
}

void
check_sent(bus_dma_tag_t tag, bus_dmamap_t map, const struct result *result, const void *expected,
    size_t len)
{
	static char seen[64 * PAGE];
	size_t total = 0;

	OK(result->error);
	for (int i = 0; i < result->nseg; i++)
		total += result->segs[i].ds_len;
	EQUAL(total, len);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
	device_reads(result, seen, len);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTWRITE);
	bus_dmamap_unload(tag, map);
	OK(memcmp(seen, expected, len));
}

int
main(int argc, char **argv)
{
	for (const struct test_case *test = cases; test != NULL; test = test->next) {
		if (argc == 1) {
			printf("%s\t%s\t%s\t%s\n", test->file, test->name, test->machine, test->panic);
		} else if (strcmp(argv[1], test->name) == 0) {
			/* It only ends a hang, so it is far longer than the busiest host needs. */
			alarm(300);
			test->run();
			clean_up();
			return (0);
		}
	}
	return (argc != 1);
}
