/*
 * A disk driver in FreeBSD's style, for a SATA disk on the first port of an AHCI controller.
 *
 * A request takes one of the controller's slots, and is then loaded. The load may have to wait for bounce space,
 * so it is the load's callback that starts the command. The tag's lock function holds the mutex for that.
 */
#include <sys/param.h>
#include <sys/bio.h>
#include <sys/bus.h>
#include <sys/endian.h>

#include <machine/bus.h>

#include <dev/pci/pcireg.h>
#include <dev/pci/pcivar.h>
#include <geom/geom_disk.h>

#include "ahdreg.h"

#define AHD_LARGEST_REQUEST (128 * 1024)

struct ahd_slot {
	struct ahd_softc *sc;
	bus_dmamap_t map;
	struct bio *bio; /* NULL if the slot is free */
};

struct ahd_softc {
	device_t dev;
	struct resource *regs, *irq;
	void *cookie;
	bus_dma_tag_t shared_tag, data_tag;
	bus_dmamap_t shared_map;
	struct ahd_shared *shared;
	bus_addr_t shared_address;
	struct disk *disk;
	int depth;

	/* The mutex guards the rest. */
	struct mtx lock;
	struct bio_queue_head waiting;
	struct ahd_slot slots[AHD_SLOTS];
	uint32_t started; /* a bit for each slot that the disk is working on */
	bool has_users;
};

#define AHD_ADDRESS(sc, field) ((sc)->shared_address + offsetof(struct ahd_shared, field))

static void
ahd_sync_shared(struct ahd_softc *sc, bus_dmasync_op_t op)
{
	bus_dmamap_sync(sc->shared_tag, sc->shared_map, op);
}

static int
ahd_await_clear(struct ahd_softc *sc, bus_size_t reg, uint32_t bits)
{
	for (int waited = 0; (bus_read_4(sc->regs, reg) & bits) != 0; waited++) {
		if (waited == 10000)
			return (ETIMEDOUT);
		DELAY(1000);
	}
	return (0);
}

static void
ahd_write_address(struct ahd_softc *sc, bus_size_t reg, uint64_t address)
{
	bus_write_4(sc->regs, reg, (uint32_t)address);
	bus_write_4(sc->regs, reg + 4, (uint32_t)(address >> 32));
}

static int
ahd_stop_port(struct ahd_softc *sc)
{
	bus_write_4(sc->regs, AHD_COMMAND, 0);
	return (ahd_await_clear(sc, AHD_COMMAND, AHD_COMMAND_RUNNING));
}

static void
ahd_start_port(struct ahd_softc *sc)
{
	ahd_sync_shared(sc, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
	ahd_write_address(sc, AHD_LIST, AHD_ADDRESS(sc, list));
	ahd_write_address(sc, AHD_RECEIVED, AHD_ADDRESS(sc, received));
	bus_write_4(sc->regs, AHD_LINK_ERRORS, UINT32_MAX);
	bus_write_4(sc->regs, AHD_COMMAND, AHD_COMMAND_RECEIVE);
	bus_write_4(sc->regs, AHD_COMMAND, AHD_COMMAND_RECEIVE | AHD_COMMAND_START);
}

/* Fills in a slot, and hands it over. */
static void
ahd_prepare(struct ahd_softc *sc, int number, struct ahd_fis fis, const bus_dma_segment_t *segs, int nseg)
{
	struct ahd_table *table = &sc->shared->tables[number];

	fis.type = AHD_FIS_TO_DEVICE;
	fis.flags = AHD_FIS_IS_COMMAND;
	table->fis = fis;
	for (int i = 0; i < nseg; i++)
		table->segments[i] = (struct ahd_segment){ htole64(segs[i].ds_addr), 0, htole32(segs[i].ds_len - 1) };
	sc->shared->list[number] = (struct ahd_header){
		.flags = htole16(sizeof(fis) / 4 | (fis.command == ATA_WRITE_QUEUED ? AHD_HEADER_WRITE : 0)),
		.segments = htole16(nseg),
		.table = htole64(AHD_ADDRESS(sc, tables) + number * sizeof(*table)),
	};
	ahd_sync_shared(sc, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
}

static void
ahd_end(struct ahd_slot *slot, int error)
{
	struct bio *bio = slot->bio;

	slot->bio = NULL;
	bio->bio_resid = error == 0 ? 0 : bio->bio_bcount;
	biofinish(bio, NULL, error);
}

static void
ahd_loaded(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	struct ahd_slot *slot = arg;
	struct ahd_softc *sc = slot->sc;
	const int number = (int)(slot - sc->slots);
	const bool reads = slot->bio->bio_cmd == BIO_READ;
	const uint64_t lba = slot->bio->bio_pblkno, count = slot->bio->bio_bcount / ATA_SECTOR;

	mtx_assert(&sc->lock, MA_OWNED);
	if (error != 0) {
		ahd_end(slot, error);
		return;
	}
	bus_dmamap_sync(sc->data_tag, slot->map, reads ? BUS_DMASYNC_PREREAD : BUS_DMASYNC_PREWRITE);
	/* Each write goes through the disk's cache, so there is nothing to flush. */
	ahd_prepare(sc, number, (struct ahd_fis){
		.command = reads ? ATA_READ_QUEUED : ATA_WRITE_QUEUED,
		.device = ATA_DEVICE_LBA | (reads ? 0 : ATA_DEVICE_WRITE_THROUGH),
		.lba_low = { lba, lba >> 8, lba >> 16 }, .lba_high = { lba >> 24, lba >> 32, lba >> 40 },
		.features = count, .features_high = count >> 8, .count = number << 3,
	}, segs, nseg);
	sc->started |= 1U << number;
	bus_write_4(sc->regs, AHD_ACTIVE, 1U << number);
	bus_write_4(sc->regs, AHD_ISSUE, 1U << number);
}

/* Whatever a load returns, its callback hears of it, now or later. A failure frees the slot again. */
static void
ahd_fill_slots(struct ahd_softc *sc)
{
	for (struct ahd_slot *slot = sc->slots; slot != sc->slots + sc->depth; slot++) {
		while (slot->bio == NULL && (slot->bio = bioq_takefirst(&sc->waiting)) != NULL)
			(void)bus_dmamap_load_bio(sc->data_tag, slot->map, slot->bio, ahd_loaded, slot, 0);
	}
}

static void
ahd_strategy(struct bio *bio)
{
	struct ahd_softc *sc = bio->bio_disk->d_drv1;

	mtx_lock(&sc->lock);
	bioq_disksort(&sc->waiting, bio);
	ahd_fill_slots(sc);
	mtx_unlock(&sc->lock);
}

static void
ahd_take_back(struct ahd_softc *sc, uint32_t slots, int error)
{
	ahd_sync_shared(sc, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	sc->started &= ~slots;
	for (; slots != 0; slots &= slots - 1) {
		struct ahd_slot *slot = &sc->slots[ffs((int)slots) - 1];

		bus_dmamap_sync(sc->data_tag, slot->map,
		    slot->bio->bio_cmd == BIO_READ ? BUS_DMASYNC_POSTREAD : BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(sc->data_tag, slot->map);
		ahd_end(slot, error);
	}
	/* The port may report on its other slots at any time. */
	ahd_sync_shared(sc, BUS_DMASYNC_PREREAD);
}

static void
ahd_interrupt(void *arg)
{
	struct ahd_softc *sc = arg;

	mtx_lock(&sc->lock);
	uint32_t causes = bus_read_4(sc->regs, AHD_CAUSES);
	bus_write_4(sc->regs, AHD_CAUSES, causes);
	bus_write_4(sc->regs, AHD_PORTS_INTERRUPTING, 1);
	if ((causes & AHD_CAUSE_ERRORS) == 0) {
		ahd_take_back(sc, sc->started & ~bus_read_4(sc->regs, AHD_ACTIVE), 0);
	} else if (ahd_stop_port(sc) == 0) {
		/* An error ends every queued command. Their buffers are ours again only once the port has stopped. */
		ahd_take_back(sc, sc->started, EIO);
		ahd_start_port(sc);
	}
	ahd_fill_slots(sc);
	mtx_unlock(&sc->lock);
}

static void
ahd_remember(void *arg, bus_dma_segment_t *segs, int nseg __unused, int error)
{
	*(bus_addr_t *)arg = error == 0 ? segs[0].ds_addr : 0;
}

static int
ahd_create_dma(struct ahd_softc *sc, bus_addr_t reach)
{
	bus_dma_tag_t parent = bus_get_dma_tag(sc->dev);
	const size_t size = sizeof(*sc->shared);
	int error;

	if ((error = bus_dma_tag_create(parent, _Alignof(struct ahd_shared), 0, reach, BUS_SPACE_MAXADDR, NULL, NULL,
	    size, 1, size, 0, NULL, NULL, &sc->shared_tag)) != 0 ||
	    (error = bus_dmamem_alloc(sc->shared_tag, (void **)&sc->shared, BUS_DMA_COHERENT | BUS_DMA_ZERO,
	    &sc->shared_map)) != 0 ||
	    (error = bus_dmamap_load(sc->shared_tag, sc->shared_map, sc->shared, size, ahd_remember,
	    &sc->shared_address, BUS_DMA_NOWAIT)) != 0)
		return (error);
	error = bus_dma_tag_create(parent, 2, 0, reach, BUS_SPACE_MAXADDR, NULL, NULL, AHD_LARGEST_REQUEST,
	    AHD_SEGMENTS, AHD_LONGEST_SEGMENT, 0, busdma_lock_mutex, &sc->lock, &sc->data_tag);
	for (int i = 0; error == 0 && i < AHD_SLOTS; i++) {
		sc->slots[i].sc = sc;
		error = bus_dmamap_create(sc->data_tag, 0, &sc->slots[i].map);
	}
	return (error);
}

static void
ahd_destroy_dma(struct ahd_softc *sc)
{
	for (int i = 0; i < AHD_SLOTS; i++) {
		if (sc->slots[i].map != NULL)
			bus_dmamap_destroy(sc->data_tag, sc->slots[i].map);
	}
	if (sc->data_tag != NULL)
		bus_dma_tag_destroy(sc->data_tag);
	if (sc->shared_address != 0) {
		ahd_sync_shared(sc, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(sc->shared_tag, sc->shared_map);
	}
	if (sc->shared != NULL)
		bus_dmamem_free(sc->shared_tag, sc->shared, sc->shared_map);
	if (sc->shared_tag != NULL)
		bus_dma_tag_destroy(sc->shared_tag);
}

/* Asks the disk for its size and the depth of its queue. */
static int
ahd_identify(struct ahd_softc *sc, off_t *size)
{
	const bus_dma_segment_t answer = { AHD_ADDRESS(sc, identity), sizeof(sc->shared->identity) };

	ahd_prepare(sc, 0, (struct ahd_fis){ .command = ATA_IDENTIFY }, &answer, 1);
	bus_write_4(sc->regs, AHD_ISSUE, 1);
	if (ahd_await_clear(sc, AHD_ISSUE, 1) != 0 || (bus_read_4(sc->regs, AHD_TASK_FILE) & AHD_TASK_FILE_ERROR) != 0)
		return (EIO);
	ahd_sync_shared(sc, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	*size = (off_t)(le64dec(&sc->shared->identity[ATA_WORD_SECTORS]) % (1ULL << 48)) * ATA_SECTOR;
	sc->depth = imin(sc->depth, le16toh(sc->shared->identity[ATA_WORD_QUEUE_DEPTH]) % AHD_SLOTS + 1);
	return (0);
}

static int
ahd_setup_interrupt(struct ahd_softc *sc)
{
	int one = 1, rid = pci_alloc_msi(sc->dev, &one) == 0 ? 1 : 0;

	sc->irq = bus_alloc_resource_any(sc->dev, SYS_RES_IRQ, &rid, RF_ACTIVE | RF_SHAREABLE);
	if (sc->irq == NULL)
		return (ENXIO);
	int error = bus_setup_intr(sc->dev, sc->irq, INTR_TYPE_BIO | INTR_MPSAFE, NULL, ahd_interrupt, sc, &sc->cookie);
	if (error == 0) {
		bus_write_4(sc->regs, AHD_CAUSES, UINT32_MAX);
		bus_write_4(sc->regs, AHD_CAUSES_ENABLED, AHD_CAUSE_QUEUED_DONE | AHD_CAUSE_ERRORS);
		bus_write_4(sc->regs, AHD_CONTROL, AHD_CONTROL_ENABLE | AHD_CONTROL_INTERRUPTS);
	}
	return (error);
}

/* GEOM calls it once the disk has no users, and so no requests. */
static void
ahd_gone(struct disk *disk)
{
	struct ahd_softc *sc = disk->d_drv1;

	mtx_lock(&sc->lock);
	sc->has_users = false;
	wakeup(sc);
	mtx_unlock(&sc->lock);
}

static void
ahd_create_disk(struct ahd_softc *sc, off_t size)
{
	struct disk *disk = sc->disk = disk_alloc();

	sc->has_users = true;
	disk->d_name = "ahd";
	disk->d_unit = device_get_unit(sc->dev);
	disk->d_drv1 = sc;
	disk->d_strategy = ahd_strategy;
	disk->d_gone = ahd_gone;
	disk->d_flags = DISKFLAG_UNMAPPED_BIO;
	disk->d_sectorsize = ATA_SECTOR;
	disk->d_maxsize = AHD_LARGEST_REQUEST;
	disk->d_mediasize = size;
	disk_create(disk, DISK_VERSION);
}

/* It also undoes an attach that has failed part of the way. */
static int
ahd_detach(device_t dev)
{
	struct ahd_softc *sc = device_get_softc(dev);

	if (sc->disk != NULL) {
		disk_gone(sc->disk);
		mtx_lock(&sc->lock);
		bioq_flush(&sc->waiting, NULL, ENXIO);
		while (sc->has_users)
			mtx_sleep(sc, &sc->lock, PRIBIO, "ahdgone", 0);
		mtx_unlock(&sc->lock);
		disk_destroy(sc->disk);
	}
	bus_write_4(sc->regs, AHD_CONTROL, AHD_CONTROL_ENABLE);
	if (sc->cookie != NULL)
		bus_teardown_intr(dev, sc->irq, sc->cookie);
	if (sc->irq != NULL)
		bus_release_resource(dev, SYS_RES_IRQ, rman_get_rid(sc->irq), sc->irq);
	(void)pci_release_msi(dev);
	/* A port that will not stop can at least reach no memory. */
	(void)ahd_stop_port(sc);
	pci_disable_busmaster(dev);
	ahd_destroy_dma(sc);
	bus_release_resource(dev, SYS_RES_MEMORY, PCIR_BAR(AHD_BAR), sc->regs);
	mtx_destroy(&sc->lock);
	return (0);
}

static int
ahd_start(struct ahd_softc *sc)
{
	const uint32_t cap = bus_read_4(sc->regs, AHD_CAP);
	off_t size;
	int error;

	bus_write_4(sc->regs, AHD_CONTROL, AHD_CONTROL_ENABLE);
	if ((cap & AHD_CAP_NCQ) == 0 || !AHD_LINK_IS_UP(bus_read_4(sc->regs, AHD_LINK)))
		return (ENXIO);
	sc->depth = AHD_CAP_SLOTS(cap);
	if ((error = ahd_stop_port(sc)) != 0 ||
	    (error = ahd_create_dma(sc, (cap & AHD_CAP_64BIT) != 0 ? BUS_SPACE_MAXADDR : BUS_SPACE_MAXADDR_32BIT)) != 0)
		return (error);
	pci_enable_busmaster(sc->dev);
	ahd_start_port(sc);
	if ((error = ahd_identify(sc, &size)) == 0 && (error = ahd_setup_interrupt(sc)) == 0)
		ahd_create_disk(sc, size);
	return (error);
}

static int
ahd_attach(device_t dev)
{
	struct ahd_softc *sc = device_get_softc(dev);
	int rid = PCIR_BAR(AHD_BAR);

	sc->dev = dev;
	if ((sc->regs = bus_alloc_resource_any(dev, SYS_RES_MEMORY, &rid, RF_ACTIVE)) == NULL)
		return (ENXIO);
	mtx_init(&sc->lock, "ahd", NULL, MTX_DEF);
	bioq_init(&sc->waiting);
	int error = ahd_start(sc);
	if (error != 0)
		ahd_detach(dev);
	return (error);
}

static int
ahd_probe(device_t dev)
{
	if ((pci_get_class(dev) << 16 | pci_get_subclass(dev) << 8 | pci_get_progif(dev)) != AHD_PCI_CLASS)
		return (ENXIO);
	device_set_desc(dev, "AHCI disk");
	return (BUS_PROBE_GENERIC);
}

static device_method_t ahd_methods[] = {
	DEVMETHOD(device_probe, ahd_probe),
	DEVMETHOD(device_attach, ahd_attach),
	DEVMETHOD(device_detach, ahd_detach),
	DEVMETHOD_END
};

static DEFINE_CLASS_0(ahd, ahd_driver, ahd_methods, sizeof(struct ahd_softc));
DRIVER_MODULE(ahd, pci, ahd_driver, NULL, NULL);
