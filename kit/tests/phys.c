/* miibus(4) and ifmedia(9), on a model of a PHY whose management wires the driver works itself. */
#include "card.h"

#include <net/if_types.h>

#include <dev/mii/mii.h>
#include <dev/mii/mii_bitbang.h>

#define ADDRESS 5
enum { OUT = 1, IN = 2, CLOCK = 4, DRIVING = 8 };

static uint16_t registers[32] = {
	[MII_BMSR] = BMSR_100TXFDX | BMSR_100TXHDX | BMSR_10TFDX | BMSR_ANEG | BMSR_ACOMP | BMSR_LINK,
	[MII_ANLPAR] = ANAR_TX | ANAR_10_FD | ANAR_10,
};

/* The frame's bits so far, from its start bits on, and what the PHY has on the wire. */
static uint32_t frame, last_wires;
static int position, output = 1;

static void
clock_rises(int bit)
{
	if (position == 0 && bit == 1)
		return;
	frame |= (uint32_t)bit << (31 - position++);
	bool is_ours = (frame >> 23 & 31) == ADDRESS;
	uint16_t *reg = &registers[frame >> 18 & 31];
	/* After the fifteenth bit of a read it gives a zero, and then the register. */
	bool answers = is_ours && frame >> 28 == 0x6 && position >= 15 && position < 32;
	output = answers ? *reg >> (31 - position) & 1 : 1;
	if (position == 32) {
		if (is_ours && frame >> 28 == 0x5)
			*reg = (uint16_t)frame & (reg == &registers[MII_BMCR] ? ~BMCR_RESET : ~0);
		frame = position = 0;
	}
}

static void
write_wires(device_t dev __unused, uint32_t wires)
{
	if ((wires & ~last_wires & CLOCK) != 0)
		clock_rises((wires & DRIVING) != 0 ? (int)(wires & OUT) : output);
	last_wires = wires;
}

static uint32_t
read_wires(device_t dev __unused)
{
	return (output != 0 ? IN : 0);
}

static const struct mii_bitbang_ops wires = { read_wires, write_wires, { OUT, IN, CLOCK, DRIVING, 0 } };

static int
readreg(device_t dev, int phy, int reg)
{
	return (mii_bitbang_readreg(dev, &wires, phy, reg));
}

static int
writereg(device_t dev, int phy, int reg, int value)
{
	mii_bitbang_writereg(dev, &wires, phy, reg, value);
	return (0);
}

static struct mii_data *mii;

static int
change(if_t ifp __unused)
{
	return (mii_mediachg(mii));
}

static void
status(if_t ifp __unused, struct ifmediareq *request)
{
	mii_pollstat(mii);
	request->ifm_active = (int)mii->mii_media_active;
}

TEST(a_phy_is_found_and_follows_negotiation_the_link_and_a_chosen_medium)
{
	if_t ifp = if_alloc(IFT_ETHER);
	device_t miibus = NULL;
	struct ifmediareq report = { .ifm_count = 0 };

	card = (struct card){ .readreg = readreg, .writereg = writereg };
	OK(device_probe_and_attach(DEVICE));
	EQUAL(mii_attach(DEVICE, &miibus, ifp, change, status, BMSR_DEFCAPMASK, 1, MII_OFFSET_ANY, 0), ENXIO);
	OK(mii_attach(DEVICE, &miibus, ifp, change, status, BMSR_DEFCAPMASK, MII_PHY_ANY, MII_OFFSET_ANY, 0));
	mii = device_get_softc(miibus);
	EQUAL(registers[MII_ANAR], ANAR_TX_FD | ANAR_TX | ANAR_10_FD | ANAR_CSMA);
	OK(ifmedia_ioctl(ifp, (struct ifreq *)(void *)&report, &mii->mii_media, SIOCGIFMEDIA));
	CHECK(report.ifm_active == (IFM_ETHER | IFM_100_TX | IFM_HDX) && report.ifm_count == 4);
	EQUAL(if_getlinkstate(ifp), LINK_STATE_UP);

	registers[MII_BMSR] &= ~BMSR_LINK;
	mii_tick(mii);
	EQUAL(if_getlinkstate(ifp), LINK_STATE_DOWN);
	EQUAL(mii_phy_tick(LIST_FIRST(&mii->mii_phys)), EJUSTRETURN);

	/* A PHY's driver need not say how long negotiation may take. */
	struct mii_softc *phy = LIST_FIRST(&mii->mii_phys);
	phy->mii_anegticks = 0;
	EQUAL(mii_phy_tick(phy), EJUSTRETURN);

	registers[MII_BMCR] |= BMCR_ISO;
	mii_pollstat(mii);
	CHECK(mii->mii_media_status == 0 && mii->mii_media_active == (IFM_ETHER | IFM_NONE));

	phy->mii_flags |= MIIF_DOPAUSE;
	registers[MII_ANAR] |= ANAR_PAUSE_SYM;
	registers[MII_ANLPAR] |= ANAR_PAUSE_SYM;
	EQUAL(mii_phy_flowstatus(phy), IFM_FLOW | IFM_ETH_RXPAUSE | IFM_ETH_TXPAUSE);
	registers[MII_BMCR] = BMCR_AUTOEN;
	OK(mii_mediachg(mii));
	EQUAL(registers[MII_BMCR], BMCR_AUTOEN | BMCR_STARTNEG);

	struct ifreq request = { .ifr_media = IFM_ETHER | IFM_10_T };
	EQUAL(ifmedia_ioctl(ifp, &request, &mii->mii_media, SIOCSIFMEDIA), ENXIO);
	request.ifr_media |= IFM_FDX;
	OK(ifmedia_ioctl(ifp, &request, &mii->mii_media, SIOCSIFMEDIA));
	EQUAL(registers[MII_BMCR], BMCR_FDX);
	OK(device_detach(DEVICE));
	if_free(ifp);
}

static int
count_change(if_t ifp __unused)
{
	static int changes;

	return (changes++);
}

TEST(the_first_medium_that_matches_is_chosen_and_choosing_it_again_changes_nothing)
{
	struct ifreq request = { .ifr_media = IFM_ETHER | IFM_10_T };
	struct ifmedia media;

	ifmedia_init(&media, IFM_FDX, count_change, NULL);
	ifmedia_add(&media, IFM_ETHER | IFM_10_T | IFM_FDX, 1, NULL);
	ifmedia_add(&media, IFM_ETHER | IFM_10_T, 2, NULL);
	OK(ifmedia_ioctl(NULL, &request, &media, SIOCSIFMEDIA));
	EQUAL(media.ifm_cur->ifm_data, 1);
	OK(ifmedia_ioctl(NULL, &request, &media, SIOCSIFMEDIA));
	ifmedia_removeall(&media);
}
