/*
 * Mistakes that only watch-cpu sees. With the argument "corrected" there are none. With "abort" or "spin"
 * it makes no call after an early read.
 */
#include <busdma/freebsd.h>
#include <busdma/sim.h>
#include <stdlib.h>
#include <string.h>
#include <threads.h>

enum { LEN = 128 };

static int mistaken;
static device_t device;
static bus_dma_tag_t tag;
static bus_dmamap_t map;
static bus_addr_t address;
static volatile int delivered;

static void
keep(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	(void)arg;
	if (error != 0 || nseg != 1)
		abort();
	address = segs[0].ds_addr;
}

#define LOAD(buffer) bus_dmamap_load(tag, map, buffer, LEN, keep, NULL, BUS_DMA_NOWAIT)

static void
receive(void)
{
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	busdma_sim_write(device, address, "frame", 5);
}

static void
finish(void)
{
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	bus_dmamap_unload(tag, map);
}

static char *
new_buffer(void)
{
	char *buffer = aligned_alloc(LEN, LEN);

	if (buffer == NULL)
		abort();
	return (buffer);
}

static void
read_early(void)
{
	char *buffer = new_buffer();

	LOAD(buffer);
	receive();
	if (!mistaken)
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	delivered = buffer[4]; /* finds read-before-sync */
	finish();
	free(buffer);
}

static void
stop_at_stale_data(int spins)
{
	static volatile char status[LEN];

	LOAD((void *)(uintptr_t)status);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	busdma_sim_write(device, address, "done", 4);
	while (status[0] == 0) { /* stops here */
		if (!spins)
			abort();
		thrd_sleep(&(struct timespec){ .tv_nsec = 10000000 }, NULL);
	}
}

static void
free_early(void)
{
	char *buffer = new_buffer();

	LOAD(buffer);
	receive();
	if (!mistaken)
		finish();
	free(buffer); /* finds freed-while-mapped */
	if (mistaken)
		finish();
}

static __attribute__((noinline)) void
return_early(void)
{
	_Alignas(LEN) char reply[LEN];

	LOAD(reply); /* finds freed-while-mapped */
	receive();
	if (!mistaken)
		finish();
}

static void
send_padding(void)
{
	char *buffer = new_buffer(), wire[60];

	memset(buffer, 1, mistaken ? 42 : sizeof(wire));
	LOAD(buffer); /* finds uninitialised-data */
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREWRITE);
	busdma_sim_read(device, address, wire, sizeof(wire));
	finish();
	free(buffer);
}

static void
overrun(void)
{
	volatile char *volatile buffer = malloc(LEN);

	buffer[LEN - 1 + mistaken] = 0; /* finds invalid-access */
	free((void *)(uintptr_t)buffer);
}

int
main(int argc, char **argv)
{
	mistaken = argc < 2 || strcmp(argv[1], "corrected") != 0;
	device = busdma_sim_device();
	if (bus_dma_tag_create(bus_get_dma_tag(device), 1, 0, BUS_SPACE_MAXADDR, BUS_SPACE_MAXADDR, NULL,
	    NULL, LEN, 1, LEN, 0, NULL, NULL, &tag) != 0 || bus_dmamap_create(tag, 0, &map) != 0)
		return (1);
	if (argc == 2 && (strcmp(argv[1], "abort") == 0 || strcmp(argv[1], "spin") == 0))
		stop_at_stale_data(argv[1][0] == 's');
	read_early();
	free_early();
	return_early();
	if (mistaken)
		finish();
	send_padding();
	overrun();
	return (bus_dmamap_destroy(tag, map) != 0 || bus_dma_tag_destroy(tag) != 0);
}
