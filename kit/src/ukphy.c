/* The driver for any copper PHY that no other wants. */
#include <dev/mii/miivar.h>

static int
ukphy_service(struct mii_softc *phy, struct mii_data *mii __unused, int command)
{
	if (command == MII_MEDIACHG)
		mii_phy_setmedia(phy);
	else if (command == MII_TICK && mii_phy_tick(phy) == EJUSTRETURN)
		return (0);
	PHY_STATUS(phy);
	mii_phy_update(phy, command);
	return (0);
}

static int
ukphy_probe(device_t dev)
{
	device_set_desc(dev, "Generic IEEE 802.3 media interface");
	return (BUS_PROBE_HOOVER);
}

static int
ukphy_attach(device_t dev)
{
	static const struct mii_phy_funcs funcs = { ukphy_service, ukphy_status, mii_phy_reset };

	mii_phy_dev_attach(dev, MIIF_NOMANPAUSE, &funcs, 1);
	mii_phy_setmedia(device_get_softc(dev));
	return (0);
}

static device_method_t ukphy_methods[] = {
	DEVMETHOD(device_probe, ukphy_probe),
	DEVMETHOD(device_attach, ukphy_attach),
	DEVMETHOD(device_detach, mii_phy_detach),
	DEVMETHOD_END
};

DEFINE_CLASS_0(ukphy, busdma_kit_ukphy, ukphy_methods, sizeof(struct mii_softc));
