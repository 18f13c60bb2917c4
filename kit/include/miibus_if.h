/* The methods by which PHYs reach their card. FreeBSD generates this header. */
#ifndef BUSDMA_KIT_MIIBUS_IF_H
#define BUSDMA_KIT_MIIBUS_IF_H

#include <sys/bus.h>

BUSDMA_KIT_DECLARE_METHOD(int, miibus_readreg, device_t dev, int phy, int reg);
BUSDMA_KIT_DECLARE_METHOD(int, miibus_writereg, device_t dev, int phy, int reg, int value);
BUSDMA_KIT_DECLARE_METHOD(void, miibus_statchg, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(void, miibus_linkchg, device_t dev);
BUSDMA_KIT_DECLARE_METHOD(void, miibus_mediainit, device_t dev);

/* A card's driver may leave out the last three. */
void busdma_kit_mii_unheard(device_t dev);

#define MIIBUS_READREG(dev, ...) BUSDMA_KIT_METHOD(dev, miibus_readreg, NULL)(dev, __VA_ARGS__)
#define MIIBUS_WRITEREG(dev, ...) BUSDMA_KIT_METHOD(dev, miibus_writereg, NULL)(dev, __VA_ARGS__)
#define MIIBUS_STATCHG(dev) BUSDMA_KIT_METHOD(dev, miibus_statchg, busdma_kit_mii_unheard)(dev)
#define MIIBUS_LINKCHG(dev) BUSDMA_KIT_METHOD(dev, miibus_linkchg, busdma_kit_mii_unheard)(dev)
#define MIIBUS_MEDIAINIT(dev) BUSDMA_KIT_METHOD(dev, miibus_mediainit, busdma_kit_mii_unheard)(dev)

#endif
