/* QEMU's teaching device writes a buffer in its own time. With any argument, the driver reads it too early. */
#include <busdma/freebsd.h>
#include <busdma/pci.h>
#include <stdlib.h>

enum { SOURCE = 0x80, TARGET = 0x88, COUNT = 0x90, COMMAND = 0x98 };
enum { RUN = 1, TO_MEMORY = 2, OWN_BUFFER = 0x40000 };

static char buffer[] = "the device overwrites this with zeros";
static volatile int delivered;

static void
start(void *registers, bus_dma_segment_t *segs, int nseg, int error)
{
	if (error != 0 || nseg != 1)
		abort();
	bus_write_8(registers, SOURCE, OWN_BUFFER);
	bus_write_8(registers, TARGET, segs[0].ds_addr);
	bus_write_8(registers, COUNT, segs[0].ds_len);
}

int
main(int argc, char **argv)
{
	const char *description = "edu,dma_mask=0xffffffffffffffff";
	int bar = PCIR_BAR(0);
	struct resource *registers;
	device_t device;
	bus_dma_tag_t tag;
	bus_dmamap_t map;

	(void)argv;
	if (busdma_qemu_open(&description, 1, NULL, &device) != 0 ||
	    bus_dma_tag_create(bus_get_dma_tag(device), 1, 0, BUS_SPACE_MAXADDR, BUS_SPACE_MAXADDR, NULL, NULL,
	    sizeof(buffer), 1, sizeof(buffer), 0, NULL, NULL, &tag) != 0 || bus_dmamap_create(tag, 0, &map) != 0)
		return (1);
	registers = bus_alloc_resource_any(device, SYS_RES_MEMORY, &bar, RF_ACTIVE);
	bus_dmamap_load(tag, map, buffer, sizeof(buffer), start, registers, BUS_DMA_NOWAIT);
	bus_dmamap_sync(tag, map, BUS_DMASYNC_PREREAD);
	bus_write_8(registers, COMMAND, RUN | TO_MEMORY);
	while ((bus_read_4(registers, COMMAND) & RUN) != 0)
		;
	if (argc == 1)
		bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	delivered = buffer[4]; /* finds read-before-sync */
	bus_dmamap_sync(tag, map, BUS_DMASYNC_POSTREAD);
	bus_dmamap_unload(tag, map);
	bus_release_resource(device, SYS_RES_MEMORY, bar, registers);
	return (bus_dmamap_destroy(tag, map) != 0 || bus_dma_tag_destroy(tag) != 0 ||
	    busdma_device_close(device) != 0);
}
