/* A driver for the e1000, in FreeBSD's style. The interrupt only wakes its process, which does the work. */
#define _DEFAULT_SOURCE
#include <sys/param.h>
#include <sys/systm.h>
#include <sys/bus.h>
#include <sys/eventhandler.h>
#include <sys/kthread.h>
#include <sys/lock.h>
#include <sys/mbuf.h>
#include <sys/mutex.h>

#include <machine/bus.h>

#include <busdma/pci.h>
#include <endian.h>
#include <stdbool.h>
#include <stdlib.h>

#include "if_em.h"
#include "if_emreg.h"

#define EM_SLOTS 32
#define EM_MAX_TX_SEGS 8
#define EM_NEXT(slot) (((slot) + 1) % EM_SLOTS)

#define EM_READ(sc, reg) bus_space_read_4((sc)->bst, (sc)->bsh, (reg))
#define EM_WRITE(sc, reg, value) bus_space_write_4((sc)->bst, (sc)->bsh, (reg), (value))

struct em_buffer {
	bus_dmamap_t map;
	struct mbuf *m;
	int last; /* a sent packet's last descriptor */
};

struct em_ring {
	volatile struct em_desc *descs;
	bus_dmamap_t desc_map;
	bus_addr_t busaddr;
	bus_dma_tag_t buffer_tag;
	/* A sent packet is in the slot of its first descriptor. */
	struct em_buffer buffers[EM_SLOTS];
	int next_done;
};

struct em_softc {
	device_t dev;
	struct resource *regs, *irq;
	bus_space_tag_t bst;
	bus_space_handle_t bsh;
	void *intr_cookie;
	uint8_t address[ETHER_ADDR_LEN];
	em_input_t *input;
	void *input_arg;
	struct proc *proc;
	eventhandler_tag suspend_handler, stop_handler;
	bus_dma_tag_t desc_tag;

	struct mtx mtx; /* guards what follows */
	struct em_ring tx, rx;
	struct em_buffer rx_spare;
	int tx_next, tx_free;
	bool interrupted, running, detaching;
};

static void
em_save_address(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	if (error == 0 && nseg == 1)
		*(bus_addr_t *)arg = segs[0].ds_addr;
}

static int
em_create_tag(struct em_softc *sc, bus_size_t alignment, bus_size_t size, int nsegments,
    bus_dma_tag_t *tag)
{
	return (bus_dma_tag_create(bus_get_dma_tag(sc->dev), alignment, 0, BUS_SPACE_MAXADDR,
	    BUS_SPACE_MAXADDR, NULL, NULL, size, nsegments, size, 0, busdma_lock_mutex, &sc->mtx, tag));
}

static int
em_alloc_ring(struct em_softc *sc, struct em_ring *ring, int nsegments)
{
	void *descs;
	int error = bus_dmamem_alloc(sc->desc_tag, &descs, BUS_DMA_COHERENT | BUS_DMA_ZERO,
	    &ring->desc_map);

	ring->descs = descs;
	if (error == 0)
		error = bus_dmamap_load(sc->desc_tag, ring->desc_map, descs,
		    EM_SLOTS * sizeof(struct em_desc), em_save_address, &ring->busaddr, BUS_DMA_NOWAIT);
	if (error == 0)
		error = em_create_tag(sc, 1, MCLBYTES, nsegments, &ring->buffer_tag);
	for (int i = 0; error == 0 && i < EM_SLOTS; i++)
		error = bus_dmamap_create(ring->buffer_tag, 0, &ring->buffers[i].map);
	return (error);
}

/* Takes a buffer back from the device. */
static struct mbuf *
em_reclaim(const struct em_ring *ring, struct em_buffer *buffer, bus_dmasync_op_t op)
{
	struct mbuf *m = buffer->m;

	if (m != NULL) {
		bus_dmamap_sync(ring->buffer_tag, buffer->map, op);
		bus_dmamap_unload(ring->buffer_tag, buffer->map);
		buffer->m = NULL;
	}
	return (m);
}

static void
em_free_ring(struct em_softc *sc, struct em_ring *ring, bus_dmasync_op_t op)
{
	for (int i = 0; i < EM_SLOTS && ring->buffers[i].map != NULL; i++) {
		m_freem(em_reclaim(ring, &ring->buffers[i], op));
		bus_dmamap_destroy(ring->buffer_tag, ring->buffers[i].map);
	}
	if (ring->buffer_tag != NULL)
		bus_dma_tag_destroy(ring->buffer_tag);
	if (ring->descs != NULL) {
		bus_dmamap_unload(sc->desc_tag, ring->desc_map);
		bus_dmamem_free(sc->desc_tag, (void *)(uintptr_t)ring->descs, ring->desc_map);
	}
}

/* Puts a new buffer in a receive slot, and gives back the old one. On failure the old one stays. */
static int
em_replace_rx(struct em_softc *sc, int slot, struct mbuf **old)
{
	struct em_buffer fresh = { .map = sc->rx_spare.map, .m = m_alloc(MCLBYTES) };
	bus_dma_segment_t seg;
	int nseg, error = ENOMEM;

	if (fresh.m != NULL)
		error = bus_dmamap_load_mbuf_sg(sc->rx.buffer_tag, fresh.map, fresh.m, &seg, &nseg,
		    BUS_DMA_NOWAIT);
	if (error != 0) {
		m_freem(fresh.m);
		return (error);
	}
	bus_dmamap_sync(sc->rx.buffer_tag, fresh.map, BUS_DMASYNC_PREREAD);
	*old = em_reclaim(&sc->rx, &sc->rx.buffers[slot], BUS_DMASYNC_POSTREAD);
	sc->rx_spare = sc->rx.buffers[slot];
	sc->rx.buffers[slot] = fresh;
	sc->rx.descs[slot].address = htole64(seg.ds_addr);
	return (0);
}

static void
em_ring_doorbell(struct em_softc *sc, const struct em_ring *ring, bus_size_t base, int tail)
{
	bus_dmamap_sync(sc->desc_tag, ring->desc_map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
	EM_WRITE(sc, base + EM_RING_TAIL, (uint32_t)tail);
}

/* Whether the device has finished with a descriptor. */
static bool
em_is_done(const struct em_softc *sc, const struct em_ring *ring, int slot)
{
	bool done = (ring->descs[slot].status & EM_STATUS_DONE) != 0;

	/* It comes after the status is read, so that the descriptor's other fields are no older. */
	bus_dmamap_sync(sc->desc_tag, ring->desc_map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	return (done);
}

static void
em_rxeof(struct em_softc *sc)
{
	while (sc->running && em_is_done(sc, &sc->rx, sc->rx.next_done)) {
		int slot = sc->rx.next_done;
		volatile struct em_desc *desc = &sc->rx.descs[slot];
		int len = le16toh(desc->length);
		struct mbuf *m = NULL;

		/* A bad frame is dropped, and so is one for which there is no new buffer. */
		if ((desc->status & EM_STATUS_END_OF_PACKET) != 0 && desc->errors == 0 && len <= MCLBYTES)
			(void)em_replace_rx(sc, slot, &m);
		desc->status = 0;
		sc->rx.next_done = EM_NEXT(slot);
		em_ring_doorbell(sc, &sc->rx, EM_RX_RING, slot);
		if (m != NULL) {
			m->m_len = m->m_pkthdr.len = len;
			mtx_unlock(&sc->mtx);
			sc->input(sc->input_arg, m);
			mtx_lock(&sc->mtx);
		}
	}
}

static void
em_txeof(struct em_softc *sc)
{
	while (sc->tx_free < EM_SLOTS - 1) {
		int first = sc->tx.next_done, last = sc->tx.buffers[first].last;

		if (!em_is_done(sc, &sc->tx, last))
			break;
		m_freem(em_reclaim(&sc->tx, &sc->tx.buffers[first], BUS_DMASYNC_POSTWRITE));
		sc->tx_free += (last - first + EM_SLOTS) % EM_SLOTS + 1;
		sc->tx.next_done = EM_NEXT(last);
		wakeup(&sc->tx_free);
	}
}

int
em_transmit(struct em_softc *sc, struct mbuf *m)
{
	bus_dma_segment_t segs[EM_MAX_TX_SEGS];
	int nsegs = 0, error = 0;

	mtx_lock(&sc->mtx);
	while (error == 0 && sc->running && sc->tx_free < EM_MAX_TX_SEGS)
		error = msleep(&sc->tx_free, &sc->mtx, PZERO, "emtx", 10 * hz);
	struct em_buffer *buffer = &sc->tx.buffers[sc->tx_next];
	if (error == 0)
		error = !sc->running ? ENETDOWN : bus_dmamap_load_mbuf_sg(sc->tx.buffer_tag, buffer->map,
		    m, segs, &nsegs, BUS_DMA_NOWAIT | BUS_DMA_NOWRITE);
	if (error == 0 && nsegs == 0) {
		bus_dmamap_unload(sc->tx.buffer_tag, buffer->map);
		error = EINVAL;
	}
	if (error != 0) {
		mtx_unlock(&sc->mtx);
		m_freem(m);
		return (error);
	}

	buffer->m = m;
	bus_dmamap_sync(sc->tx.buffer_tag, buffer->map, BUS_DMASYNC_PREWRITE);
	for (int i = 0; i < nsegs; i++) {
		volatile struct em_desc *desc = &sc->tx.descs[sc->tx_next];

		desc->address = htole64(segs[i].ds_addr);
		desc->length = htole16((uint16_t)segs[i].ds_len);
		desc->command = EM_CMD_INSERT_CRC |
		    (i == nsegs - 1 ? EM_CMD_END_OF_PACKET | EM_CMD_REPORT_STATUS : 0);
		desc->status = 0;
		buffer->last = sc->tx_next;
		sc->tx_next = EM_NEXT(sc->tx_next);
	}
	sc->tx_free -= nsegs;
	em_ring_doorbell(sc, &sc->tx, EM_TX_RING, sc->tx_next);
	mtx_unlock(&sc->mtx);
	return (0);
}

static void
em_intr(void *arg)
{
	struct em_softc *sc = arg;

	/* The line may be shared. */
	if (EM_READ(sc, EM_ICR) != 0) {
		mtx_lock(&sc->mtx);
		sc->interrupted = true;
		wakeup(sc->proc);
		mtx_unlock(&sc->mtx);
	}
}

static void
em_process(void *arg)
{
	struct em_softc *sc = arg;

	for (;;) {
		kproc_suspend_check(sc->proc);
		mtx_lock(&sc->mtx);
		if (sc->detaching) {
			mtx_unlock(&sc->mtx);
			kproc_exit(0);
		}
		if (sc->interrupted) {
			sc->interrupted = false;
			em_txeof(sc);
			em_rxeof(sc);
		} else {
			/* A request to suspend wakes this channel too. */
			msleep(sc->proc, &sc->mtx, PWAIT, "emidle", 0);
		}
		mtx_unlock(&sc->mtx);
	}
}

/* After this the card does no DMA. It is the shutdown handler too. */
static void
em_stop(void *arg, int howto)
{
	struct em_softc *sc = arg;

	(void)howto;
	mtx_lock(&sc->mtx);
	EM_WRITE(sc, EM_IMC, ~0U);
	EM_WRITE(sc, EM_RCTL, 0);
	EM_WRITE(sc, EM_TCTL, 0);
	/* The read waits for the writes, and the sleep for a transfer that had begun. */
	(void)EM_READ(sc, EM_STATUS);
	sc->running = false;
	wakeup(&sc->tx_free);
	msleep(&sc->running, &sc->mtx, PDROP, "emstop", hz / 100);
}

static void
em_start_ring(struct em_softc *sc, const struct em_ring *ring, bus_size_t base, int tail)
{
	EM_WRITE(sc, base + EM_RING_LOW, (uint32_t)ring->busaddr);
	EM_WRITE(sc, base + EM_RING_HIGH, (uint32_t)(ring->busaddr >> 32));
	EM_WRITE(sc, base + EM_RING_BYTES, EM_SLOTS * sizeof(struct em_desc));
	EM_WRITE(sc, base + EM_RING_HEAD, 0);
	em_ring_doorbell(sc, ring, base, tail);
}

static void
em_start(struct em_softc *sc)
{
	mtx_lock(&sc->mtx);
	/* One slot of each ring stays empty, or a full ring would look like an empty one. */
	sc->tx_free = EM_SLOTS - 1;
	em_start_ring(sc, &sc->tx, EM_TX_RING, 0);
	em_start_ring(sc, &sc->rx, EM_RX_RING, EM_SLOTS - 1);
	EM_WRITE(sc, EM_CTRL, EM_READ(sc, EM_CTRL) | EM_CTRL_LINK_UP);
	EM_WRITE(sc, EM_TCTL, EM_TCTL_ENABLE | EM_TCTL_PAD);
	EM_WRITE(sc, EM_RCTL, EM_RCTL_ENABLE | EM_RCTL_BROADCAST | EM_RCTL_STRIP_CRC);
	EM_WRITE(sc, EM_IMS, EM_INT_TX_DONE | EM_INT_RX_DONE | EM_INT_RX_OVERRUN);
	sc->running = true;
	mtx_unlock(&sc->mtx);
}

static int
em_alloc_resources(struct em_softc *sc)
{
	int bar = PCIR_BAR(0), line = 0;

	sc->regs = bus_alloc_resource_any(sc->dev, SYS_RES_MEMORY, &bar, RF_ACTIVE);
	sc->irq = bus_alloc_resource_any(sc->dev, SYS_RES_IRQ, &line, RF_ACTIVE | RF_SHAREABLE);
	if (sc->regs == NULL || sc->irq == NULL)
		return (ENXIO);
	sc->bst = rman_get_bustag(sc->regs);
	sc->bsh = rman_get_bushandle(sc->regs);
	em_stop(sc, 0);
	uint64_t address = EM_READ(sc, EM_ADDRESS_LOW) | (uint64_t)EM_READ(sc, EM_ADDRESS_HIGH) << 32;
	for (int i = 0; i < ETHER_ADDR_LEN; i++)
		sc->address[i] = (uint8_t)(address >> 8 * i);

	int error = em_create_tag(sc, 128, EM_SLOTS * sizeof(struct em_desc), 1, &sc->desc_tag);
	if (error == 0)
		error = em_alloc_ring(sc, &sc->tx, EM_MAX_TX_SEGS);
	if (error == 0)
		error = em_alloc_ring(sc, &sc->rx, 1);
	if (error == 0)
		error = bus_dmamap_create(sc->rx.buffer_tag, 0, &sc->rx_spare.map);
	for (int slot = 0; error == 0 && slot < EM_SLOTS; slot++) {
		struct mbuf *none;

		error = em_replace_rx(sc, slot, &none);
	}
	return (error);
}

int
em_attach(device_t dev, int unit, em_input_t *input, void *arg, struct em_softc **scp)
{
	if (pci_get_vendor(dev) != EM_VENDOR || pci_get_device(dev) != EM_82540EM)
		return (ENXIO);
	struct em_softc *sc = calloc(1, sizeof(*sc));
	if (sc == NULL)
		return (ENOMEM);
	sc->dev = dev;
	sc->input = input;
	sc->input_arg = arg;
	mtx_init(&sc->mtx, "em", MTX_NETWORK_LOCK, MTX_DEF);

	int error = em_alloc_resources(sc);
	if (error == 0)
		error = kproc_create(em_process, sc, &sc->proc, 0, 0, "em%d", unit);
	if (error == 0)
		error = bus_setup_intr(dev, sc->irq, INTR_TYPE_NET | INTR_MPSAFE, NULL, em_intr, sc,
		    &sc->intr_cookie);
	if (error != 0) {
		em_detach(sc);
		return (error);
	}
	sc->suspend_handler = EVENTHANDLER_REGISTER(shutdown_pre_sync, kproc_shutdown, sc->proc,
	    SHUTDOWN_PRI_LAST);
	sc->stop_handler = EVENTHANDLER_REGISTER(shutdown_post_sync, em_stop, sc, SHUTDOWN_PRI_DEFAULT);
	em_start(sc);
	*scp = sc;
	return (0);
}

/* It also undoes an attach that failed half-way. */
void
em_detach(struct em_softc *sc)
{
	EVENTHANDLER_DEREGISTER(shutdown_pre_sync, sc->suspend_handler);
	EVENTHANDLER_DEREGISTER(shutdown_post_sync, sc->stop_handler);
	if (sc->bst != NULL)
		em_stop(sc, 0);
	if (sc->intr_cookie != NULL)
		bus_teardown_intr(sc->dev, sc->irq, sc->intr_cookie);
	if (sc->proc != NULL) {
		mtx_lock(&sc->mtx);
		sc->detaching = true;
		wakeup(sc->proc);
		mtx_unlock(&sc->mtx);
		kproc_resume(sc->proc);
		kproc_join(sc->proc, 0, NULL);
	}
	if (sc->rx_spare.map != NULL)
		bus_dmamap_destroy(sc->rx.buffer_tag, sc->rx_spare.map);
	em_free_ring(sc, &sc->rx, BUS_DMASYNC_POSTREAD);
	em_free_ring(sc, &sc->tx, BUS_DMASYNC_POSTWRITE);
	if (sc->desc_tag != NULL)
		bus_dma_tag_destroy(sc->desc_tag);
	if (sc->irq != NULL)
		bus_release_resource(sc->dev, SYS_RES_IRQ, 0, sc->irq);
	if (sc->regs != NULL)
		bus_release_resource(sc->dev, SYS_RES_MEMORY, PCIR_BAR(0), sc->regs);
	mtx_destroy(&sc->mtx);
	free(sc);
}

const uint8_t *
em_address(const struct em_softc *sc)
{
	return (sc->address);
}
